"""A new site's past and its model."""

import pytest

from tests.support import ROOT, until, wattfare
from tests.support.server import Server, ago
from tests.support.serving import site_file

pytestmark = pytest.mark.slow


def test_a_site_with_a_past_starts_with_its_defaults_forecasts_and_choices(tmp_path):
    """For a month, three cars a day stay six hours for 12 kWh."""
    rows = [
        f"{number},{ago(1440 * day + 400)},{ago(1440 * day + 40)},12,{choice},0.30,0.45"
        for day in range(30, 0, -1)
        for number, choice in enumerate(("scheduled", "scheduled", "regular"), 1)
    ]
    header = "charger_id,arrival,departure,delivered_kwh,choice,price_scheduled,price_regular"
    (tmp_path / "past.csv").write_text("\n".join([header, *rows]))
    with Server(
        tmp_path, "--site", site_file(tmp_path, "1234", ""), "--history", "past.csv"
    ) as server:

        def metric(name):
            lines = server.api.get(f"{server.url}/metrics").text.splitlines()
            return [
                float(line.split()[-1])
                for line in lines
                if line.startswith(f"wattfare_site_{name}")
            ]

        # Whoever comes hours later than they did is taken to stay three quarters of an hour less.
        until(lambda: metric("default_stay_seconds") == [5.25 * 3600], "the default stay", 20)
        assert metric("default_energy_joules") == [12 * 3.6e6]
        until(lambda: metric("coming_peak_watts"), "a forecast", 20)
        until(lambda: "90 answers" in server.operator().get("/").text, "the choice model", 20)
        assert server.api.get("/sessions").json()["items"] == []


def test_a_controller_that_needs_a_model_is_refused_without_one(tmp_path):
    settings = (
        '[control]\ncontroller = "mpc-linear"\n[forecast]\nhistory_steps = 4\nhorizon_steps = 2'
    )
    site = site_file(tmp_path, "12345678", settings)
    done = wattfare("serve", "--port=0", "--site", site, cwd=tmp_path)
    assert (done.returncode, "needs a model; give --model" in done.stderr) == (2, True)
    with Server(
        tmp_path, "--site", site, "--model", ROOT / "tests/fixtures/format-1/linear.json"
    ) as server:
        server.post(
            "/arrivals", session_id="a", charger_id="1", energy_wh=5000, departure_at=ago(-200)
        )
        kinds = [each["kind"] for each in server.api.get("/alerts?limit=1000").json()["items"]]
        assert "model-refused" not in kinds
        assert server.session("a", "offer")["energy_wh"] == 5000
