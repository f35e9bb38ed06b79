import json
import random
import struct
import subprocess
import sys
from itertools import pairwise

import pytest

from tests.support import WATTFARE, until, wattfare
from tests.support.outside import ModbusDevice, Mosquitto
from tests.support.server import ago
from wattfare import InputError
from wattfare_services.connectors.meters.count import ZERO_WH
from wattfare_services.connectors.meters.mqtt import parse_message
from wattfare_services.connectors.meters.readings import Throttle
from wattfare_services.connectors.meters.sample import Sample
from wattfare_services.io.connectors_file import JsonPaths, read_connectors

SITE = """id = "hq"
limit_kw = 20
chargers = [{ id = "a/1", power_kw = 11 }]
[building]
max_kw = 18
margin_share = 0
"""


def words(form, *values):
    data = struct.pack(f">{form}", *values)
    return list(struct.unpack(f">{len(data) // 2}H", data))


def sunspec(*models):
    """The mark, the common model, some more, and the end."""
    listed = [
        word for number, body in ((1, [0] * 66), *models) for word in (number, len(body), *body)
    ]
    return {40_000: [*words("4s", b"SunS"), *listed, 0xFFFF, 0]}


def model(length, figures):
    body = [0] * length
    for at, own in figures.items():
        body[at : at + len(own)] = own
    return body


def meter_203(power_w):
    """With a scale factor of ten for the power, and of a tenth for the energy."""
    tens = power_w // 10
    power = words("5h", tens, tens - 200, 100, 100, 1)
    return 203, model(105, {16: power, 36: words("I", 5000), 44: words("I", 123_450), 52: [0xFFFF]})


def modbus_text(port, more=""):
    return f'[[modbus_meters]]\nhost = "127.0.0.1"\nport = {port}\nevery_s = 0.2\n{more}\n'


def readings_of(samples, sign=1):
    throttle, readings = Throttle(sign), []
    for time_s, sample in enumerate(samples, 1000):
        throttle.take(sample, time_s)
        if (due_s := throttle.due_s()) is not None and due_s <= time_s:
            readings.append((time_s - 1000, throttle.reading(time_s)))
    return readings


@pytest.mark.parametrize("count_wh", [None, 5000])
def test_only_a_meter_with_no_count_says_that_it_resumes_after_three_hours(count_wh):
    throttle, resumed = Throttle(1), []
    for time_s in (1000, 1020, 11_820, 11_840):
        throttle.take(Sample(10, None, count_wh, None, count_wh is not None), time_s)
        resumed.append(throttle.reading(time_s)["resumed"])
    assert resumed[1:] == [False, count_wh is None, False]


def test_a_restless_load_gives_few_readings_and_a_jump_is_sent_in_its_own_second():
    rng = random.Random(0)
    powers_kw = [10 + 3 * (second % 2) + rng.random() / 2 for second in range(3600)]
    powers_kw[2000] = 30
    readings = readings_of(Sample(kw, None, None, None, False) for kw in powers_kw)
    assert len(readings) <= 3600 / 15 + 3
    assert dict(readings)[2000]["power_kw"] == 30
    last_s, last = readings[-1]
    assert last["register_wh"] - ZERO_WH == pytest.approx(sum(powers_kw[:last_s]) / 3.6, abs=1)


def test_a_cloud_is_a_solar_array_s_jump():
    readings = readings_of((Sample(kw, None, None, None, False) for kw in (8, 9, 9, 2)), sign=-1)
    assert [(second, each["power_kw"]) for second, each in readings] == [(0, 8), (3, 2)]


def test_a_count_that_comes_once_a_minute_rises_smoothly_and_never_falls():
    # The power reads a twentieth high, against a count that rises by 100 Wh a minute.
    counts_wh = [5000 + 100 * (s // 60) if s % 60 == 0 else None for s in range(601)]
    readings = readings_of(Sample(6.3, None, wh, wh and 0, True) for wh in counts_wh)
    registers_wh = [each["register_wh"] - ZERO_WH for _, each in readings]
    assert (registers_wh[0], registers_wh[-1]) == (5000, 6000)
    assert all(20 < later - wh < 30 for wh, later in pairwise(registers_wh))


@pytest.mark.parametrize(
    ("payload", "path", "power_kw"),
    [
        (b"1500", "", 1.5),
        (b'{"params": {"em:0": {"p": "1500"}}}', "$.params.em:0.p", 1.5),
        (b'{"p": [500, 400, 600]}', "p", 1.5),
        (b'{"p": [500, 400, 600]}', "p.1", 0.4),
        (b'{"p": null}', "p", None),
        (b'{"p": NaN}', "p", None),
        (b"\xff", "p", None),
    ],
)
def test_a_json_path_finds_the_power(payload, path, power_kw):
    sample = parse_message(payload, JsonPaths(power=path))
    assert (sample and sample.power_kw) == power_kw


INVERTER = 113, model(60, {20: words("f", 8000), 30: words("f", 2500)})
METER_213 = 213, model(124, {26: words("4f", -900, -100, -300, -500), 66: words("f", 7000)})
MAP = """[modbus_meters.registers]
table = "input"
word_order = "little"
power = { address = 10, type = "int32", scale = 0.1 }
imported = { address = 12, type = "float32", scale = 1000 }"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("blocks", "more", "shown"),
    [
        (
            sunspec(INVERTER, meter_203(4500)),
            "",
            "building: 4.500 kW, L1 2.500 kW, L2 1.000 kW, L3 1.000 kW, imported 12.345 kWh, "
            "exported 0.500 kWh",
        ),
        (sunspec(INVERTER, meter_203(4500)), 'meter = "solar"', "8.000 kW, imported 2.500 kWh"),
        (sunspec(METER_213), "invert = true", "0.900 kW, L1 0.100 kW, L2 0.300 kW, L3 0.500 kW"),
        ({10: words("i", -70_000)[::-1] + words("f", 1.5)[::-1]}, MAP, "-7.000 kW, imported 1.500"),
        (sunspec(INVERTER), "", "has no meter"),
    ],
)
def test_the_command_shows_what_a_modbus_meter_reads(tmp_path, blocks, more, shown):
    with ModbusDevice(blocks) as device:
        (tmp_path / "c.toml").write_text("version = 1\n" + modbus_text(device.port, more))
        done = wattfare("meter", tmp_path / "c.toml", "--count", 1)
    assert shown in done.stdout + done.stderr
    assert done.returncode == (0 if "kW" in shown else 2)


@pytest.mark.slow
def test_a_modbus_meter_that_goes_away_is_an_alert_until_it_is_back(serve):
    with ModbusDevice(sunspec(meter_203(4500))) as device:
        server = serve(SITE, modbus_text(device.port))
        server.wait_for("site_building_watts", 4500)
        device.stop()
        assert "cannot be reached" in until(server.open_alerts, "the alert", 40)[0]
        device.blocks = sunspec(meter_203(9000))
        device.start()
        server.wait_for("site_building_watts", 9000)
        until(lambda: not server.open_alerts(), "the alert's end", 20)
    assert server.api.get("/dead-letters").json()["items"] == []


@pytest.mark.slow
def test_a_jump_on_mqtt_cuts_the_car_and_all_goes_on_after_the_broker_was_away(serve):
    with Mosquitto() as broker:
        place = f'host = "127.0.0.1"\nport = {broker.port}\n'
        meter = f'[[mqtt_meters]]\n{place}topic = "em/status/+"\npreset = "shelly"\n'
        server = serve(SITE, f"{meter}[[mqtt_outputs]]\n{place}")

        def shows(power_w):
            """The meter goes on sending, as a real one does."""
            counts = {"total_act": 1234.5, "total_act_ret": 0}
            broker.client.publish("em/status/emdata:0", json.dumps(counts))
            broker.client.publish("em/status/em:0", json.dumps({"total_act_power": power_w}))
            return server.metric("site_building_watts") == power_w

        def setpoint():
            return json.loads(broker.heard.get("wattfare/hq/chargers/a%2F1/setpoint", "{}"))

        def limit_is(limit_kw):
            return setpoint().get("limit_kw") == pytest.approx(limit_kw, abs=0.01)

        until(lambda: shows(4000), "the first reading")
        car = server.plug_in("a/1", energy_wh=40_000, departure_at=ago(-600))
        server.post("/choices", session_id=car["session_id"], choice="regular")
        until(lambda: limit_is(11), "full power", 20)
        until(lambda: shows(15_000) and limit_is(5), "the cut", 20)

        broker.stop()
        broker.start()
        until(lambda: shows(17_000) and limit_is(3), "the cut after the restart", 40)
        until(lambda: broker.heard.get("wattfare/hq/status") == b"online", "the status", 20)
        state = json.loads(broker.heard["wattfare/hq/state"])
        found = json.loads(broker.heard["homeassistant/device/wattfare-hq/config"])
        assert (state["cars"], state["building_kw"]) == (1, 17)
        assert {each["state_topic"] for each in found["components"].values()} <= broker.heard.keys()
        server.process.terminate()
        until(lambda: broker.heard["wattfare/hq/status"] == b"offline", "the goodbye", 20)


@pytest.mark.slow
def test_the_command_shows_a_tasmota_meter_and_says_when_nothing_comes(tmp_path):
    with Mosquitto() as broker:
        (tmp_path / "c.toml").write_text(
            f'version = 1\n[[mqtt_meters]]\nhost = "127.0.0.1"\nport = {broker.port}\n'
            'topic = "tele/m/SENSOR"\npreset = "tasmota"'
        )
        message = json.dumps({"ENERGY": {"Total": 12.5, "Power": [100, 200, 300]}})
        broker.client.publish("tele/m/SENSOR", message, retain=True)
        assert "no figures came" in wattfare("meter", tmp_path / "c.toml", "--wait-s", 1).stderr
        command = [WATTFARE, "meter", tmp_path / "c.toml", "--count=1"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as shown:
            until(
                lambda: broker.client.publish("tele/m/SENSOR", message) and shown.poll() == 0, "it"
            )
            assert (
                "0.600 kW, L1 0.100 kW, L2 0.200 kW, L3 0.300 kW, imported 12.5"
                in shown.stdout.read()
            )


@pytest.mark.slow
def test_a_server_without_connectors_loads_none_of_their_libraries():
    code = "import sys, wattfare_services.cli.serving.processes; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"aiomqtt", "paho", "pymodbus"} & set(loaded)


def test_a_mistyped_key_of_the_file_is_refused_without_its_secrets(tmp_path):
    (tmp_path / "c.toml").write_text(
        'version = 1\n[[mqtt_outputs]]\nhost = "h"\npasword = "s3cret"'
    )
    with pytest.raises(InputError, match="pasword") as refused:
        read_connectors(tmp_path / "c.toml")
    assert "s3cret" not in str(refused.value)
