import asyncio
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, WATTFARE, environment, tool, wattfare

pytestmark = pytest.mark.kafka


def site_command(stack, *arguments):
    return wattfare("site", *arguments, "--broker", stack.address, env=stack.env)


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=ROOT, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_guide_s_kcat_session_gets_an_offer_setpoints_and_a_receipt(stack):
    tool("kcat")
    script = "\n".join(
        re.findall(
            r"```bash\n(.*?)```", (ROOT / "docs/how-to/connect-over-kafka.md").read_text(), re.S
        )
    )
    script = script.replace("127.0.0.1:9092", stack.address).replace("wattfare.", stack.prefix)
    path = f"{Path(WATTFARE).parent}:{environment()['PATH']}"
    said = run("bash", "-ec", script, env=environment(stack.env | {"PATH": path}))
    heard = [json.loads(line[line.index("{") :]) for line in said.splitlines() if "{" in line]
    offer, setpoint, receipt = heard[:3]
    assert [offer["type"], setpoint["type"], receipt["type"]] == [
        "price-offer",
        "setpoint",
        "receipt",
    ]
    assert setpoint["periods"][0]["limit_kw"] <= 6.6
    assert (receipt["energy_wh"], receipt["choice"]) == (30, "scheduled")
    assert receipt["lines"][0]["price_per_kwh"] == offer["price_scheduled_per_kwh"]
    assert sorted(each["charger_id"] for each in heard[3:]) == list("12345678")


async def test_the_example_charger_is_billed_its_meter_and_a_late_reader_finds_its_schedule(stack):
    assert "Site hq is live" in site_command(stack, "apply", ROOT / "examples/site.toml").stdout
    source = ROOT / "examples/charger.py"
    assert not re.search(r"(import|from) wattfare", source.read_text())
    options = [
        "--broker",
        stack.address,
        "--prefix",
        stack.prefix,
        "--charger=2",
        "--choice=regular",
    ]
    charging = asyncio.to_thread(run, sys.executable, source, *options, "--seconds=6")
    charging = asyncio.create_task(charging)
    await stack.events("meter", 1, charger_id="2")
    newest = {r.key: json.loads(r.value) for r in await stack.records("setpoints")}
    assert {key.decode() for key in newest} >= {f"hq/{number}" for number in range(1, 9)}
    assert newest[b"hq/2"]["periods"][0]["limit_kw"] == 6.6
    # Six seconds at 6.6 kW.
    assert "Receipt: 11 Wh" in await charging


async def test_a_live_site_is_ticked_by_the_wall_clock_and_can_be_changed_and_closed(
    stack, tmp_path
):
    # This id's ticks are due in the first second of each quarter hour.
    (file := tmp_path / "site.toml").write_text('version = 1\nid = "ticked-39"')
    assert site_command(stack, "apply", file).returncode == 0
    await stack.events("ticks", 1, site_id="ticked-39")
    file.write_text(file.read_text() + '\ntimezone = "Europe/Paris"')
    refused = site_command(stack, "apply", file)
    assert (refused.returncode, "cannot change its time zone" in refused.stderr) == (2, True)
    assert "is closed" in site_command(stack, "close", "ticked-39").stdout
    await stack.events("bills", 1, site_id="ticked-39", type="statement")
    assert "there is no site" in site_command(stack, "close", "ticked-39").stderr


def test_a_faulty_site_file_is_never_published(stack, tmp_path):
    (file := tmp_path / "site.toml").write_text('version = 1\n[control]\ncontroller = "best"')
    done = site_command(stack, "apply", file)
    assert (done.returncode, "unknown controller 'best'" in done.stderr) == (2, True)
    assert not any(b"best" in record.value for record in asyncio.run(stack.records("sites")))
