"""Only a whole sample is a sample, and each way of saying "no value" is none."""

import json

import pytest

from tests.connectors.test_meters import meter_203, model, sunspec, words
from tests.support.outside import ModbusDevice
from wattfare_services.connectors.link import ConnectorError
from wattfare_services.connectors.meters import modbus
from wattfare_services.connectors.meters.count import ZERO_WH, EnergyCount
from wattfare_services.connectors.meters.mqtt import Assembler, parse_message
from wattfare_services.connectors.meters.sample import Sample
from wattfare_services.connectors.meters.sunspec import find_model
from wattfare_services.io.connectors_file import ModbusMeter, MqttMeter, RegisterMap


def assemble(messages, topic="em", **settings):
    """Each message is its time, its topic and its document."""
    assembler = Assembler(MqttMeter(host="h", topic=topic, **settings))
    found = (
        figures and assembler.take(own, figures, time_s)
        for time_s, own, document in messages
        for figures in [parse_message(json.dumps(document).encode(), assembler.paths)]
    )
    return [each and each[:4] for each in found]


def test_phases_in_messages_of_their_own_make_one_sample_while_all_are_fresh():
    paths = {"power": "total", "phases": ["a", "b", "c"]}
    messages = [(0, {"total": 13_500}), (0, {"a": 11_500}), (0, {"b": 1000}), (0, {"c": 1000})]
    messages += [(10, {"b": 2000}), (60, {"b": 3000})]
    assert assemble([(time_s, "em", each) for time_s, each in messages], paths=paths) == [
        *[None] * 3,
        (13.5, (11.5, 1, 1), None, None),
        (13.5, (11.5, 2, 1), None, None),
        None,
    ]


def test_one_figure_on_three_topics_is_three_phases():
    messages = [
        (0, f"em/{at}", {"p": w, "e": 100 + at}) for at, w in ((2, 500), (0, 11_500), (1, 1000))
    ]
    found = assemble(messages, "em/+", paths={"power": "p", "imported": "e"})
    assert found == [None, None, (13, (11.5, 1, 0.5), 303, None)]


@pytest.mark.parametrize(
    "value", [None, True, False, "", "unavailable", "nan", "inf", [], [1, None, 1], {}]
)
def test_json_that_is_no_number_is_no_value(value):
    assert assemble([(0, "em", {"p": value})], paths={"power": "p"}) == [None]


def test_tasmota_s_export_counts_and_its_zeros_without_a_voltage_do_not():
    energy = {"Total": 12.5, "ExportActive": 2.25, "Power": -300, "Voltage": 231}
    messages = [
        (0, "em", {"ENERGY": each}) for each in (energy, energy | {"Power": 0, "Voltage": 0})
    ]
    assert assemble(messages, preset="tasmota") == [(-0.3, None, 12_500, 2250), None]


def reader(blocks):
    async def read(address, count):
        found = [own[address - at :][:count] for at, own in blocks.items() if at <= address]
        return found[0] if found and len(found[0]) == count else None

    return read


@pytest.mark.parametrize(
    ("kind", "form", "value"),
    [
        ("int16", "h", -0x8000),
        ("int16", "h", 0x7FFF),
        ("uint16", "H", 0xFFFF),
        ("int32", "i", -0x8000_0000),
        ("int32", "i", 0x7FFF_FFFF),
        ("uint32", "I", 0xFFFF_FFFF),
        ("uint64", "Q", 2**64 - 1),
        ("float32", "f", float("nan")),
        ("float32", "f", 3.4e38),
    ],
)
async def test_a_register_at_the_end_of_its_range_is_no_value(kind, form, value):
    registers = RegisterMap(power={"address": 0, "type": kind})
    assert (await modbus._read_map(reader({0: words(form, value)}), registers)).power_kw is None
    assert (await modbus._read_map(reader({0: words(form, 0)}), registers)).power_kw == 0


@pytest.mark.parametrize(
    ("number", "at", "figure"),
    [(203, 16, words("h", 0x7FFF)), (203, 16, words("h", -0x8000)), (213, 26, words("f", 3.4e38))],
)
async def test_a_sunspec_figure_at_the_end_of_its_range_is_no_value(number, at, figure):
    read = reader(sunspec((number, model(124, {at: figure}))))
    found = await find_model(read, is_solar=False)
    assert (await modbus._read_model(read, found)).power_kw is None


@pytest.mark.parametrize("second", [meter_203(9000), (201, model(105, {16: [9]}))])
async def test_of_two_sunspec_meters_the_first_is_the_grid_s(second):
    read = reader(sunspec(meter_203(4500), second))
    assert (await modbus._read_model(read, await find_model(read, is_solar=False))).power_kw == 4.5


def billed_wh(samples, **settings):
    """The register's rises, but for those over which a reading says that it resumes."""
    count, total_wh = EnergyCount(**settings), 0
    for number, sample in enumerate(samples):
        before_wh = count.register_wh
        count.take(sample, 10 * number)
        register_wh = count.read_wh(feeds_back=False)
        total_wh += 0 if count.has_gap or before_wh is None else register_wh - before_wh
        count.has_gap = False
    return total_wh


@pytest.mark.parametrize(("rising", "lost_wh"), [("import", 0), ("export", 10)])
def test_an_inverted_meter_bills_whichever_count_rises_with_its_power(rising, lost_wh):
    """SolarEdge turns only the power, and a clamp that is fitted backwards turns the counts too."""
    counts_wh = [
        (7001 + 10 * number, 3001)[:: 1 if rising == "import" else -1] for number in range(61)
    ]
    samples = [Sample(-3.6, None, *each, True).inverted() for each in counts_wh]
    assert billed_wh(samples, may_turn=True) == pytest.approx(600 - lost_wh)


@pytest.mark.parametrize("broken", [(0, 3001), (7021, None), (7021, 0), (0, 0)])
def test_a_count_that_drops_out_for_a_moment_moves_nothing(broken):
    count = EnergyCount()
    for time_s, counts_wh in ((0, (7001, 3001)), (10, (7011, 3001)), (20, broken)):
        count.take(Sample(3.6, None, *counts_wh, True), time_s)
    assert count.read_wh(feeds_back=True) - ZERO_WH == pytest.approx(4020)


def test_a_count_that_stands_still_is_not_carried_on_for_ever():
    assert billed_wh([Sample(3.6, None, 7001, None, True)] * 100) == pytest.approx(130)


def test_a_new_meter_that_has_exported_nothing_is_counted():
    count, registers_wh = EnergyCount(), []
    for minute, counts_wh in enumerate([(5_000_123, 700), *((1 + 100 * n, 0) for n in range(61))]):
        count.take(Sample(6, None, *counts_wh, True), 60 * minute)
        registers_wh.append(count.read_wh(feeds_back=False))
    assert registers_wh[-1] - registers_wh[1] == 6000


async def test_a_modbus_meter_that_loses_a_phase_gives_no_more_samples(monkeypatch):
    read_all = modbus._read_all

    async def without_a_phase(*arguments):
        registers = await read_all(*arguments)
        return [*registers[:17], 0x8000, *registers[18:]]

    with ModbusDevice(sunspec(meter_203(4500))) as device:
        samples = modbus.samples(ModbusMeter(host="127.0.0.1", port=device.port, every_s=0.2))
        assert (await anext(samples)).phases_kw == (2.5, 1, 1)
        monkeypatch.setattr(modbus, "_read_all", without_a_phase)
        monkeypatch.setattr(modbus, "_WHOLE_WITHIN_S", 0.3)
        with pytest.raises(ConnectorError, match="no value for its power, or a phase"):
            await anext(samples)
