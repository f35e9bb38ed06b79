import re
import runpy
from dataclasses import replace
from decimal import Decimal

import pytest

from tests.support import ROOT
from tests.support.cases import MIDNIGHT_S
from tests.support.live import Live
from tests.support.runtime import InMemory
from wattfare import CONTROLLERS, Car, InputError, Site, Situation, plan_from_power
from wattfare_schemas import Forecast
from wattfare_services.api import replay


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs an example, and returns what it printed and the names that it defined."""

    def run(name):
        monkeypatch.chdir(tmp_path)
        names = runpy.run_path(ROOT / "examples" / name, run_name="__main__")
        return capsys.readouterr().out, names

    return run


def numbers(pattern, text):
    return [float(found) for found in re.findall(pattern, text)]


def test_quote(run):
    said, _ = run("quote.py")
    # REGULAR would double the peak, so it gets the dearest price. SCHEDULED waits for red to
    # finish.
    assert "REGULAR 0.65" in said
    assert f"blue {[0.0] * 4 + [6.6] * 4 + [0.0] * 2}" in said


@pytest.mark.slow
def test_study(run, tmp_path):
    peaks_kw = numbers(r"([\d.]+) kW", run("study.py")[0])
    assert max(peaks_kw[2:]) < min(peaks_kw[:2])
    assert (tmp_path / "out/study/report.html").exists()


@pytest.mark.slow
def test_own_controller(run):
    said, _ = run("own_controller.py")
    assert numbers(r"([\d.]+) kWh short", said) == [0, 0, 0]
    assert len(set(numbers(r"([\d.]+) kW,", said))) > 1


def test_own_forecaster(run):
    said, names = run("own_forecaster.py")
    assert len(numbers(r"([\d.]+) kW", said)) == 2

    site = Live("08:45", "own", InMemory({"own": names["controller"]}))
    site.arrive("09:00", kwh=4)
    site.depart("10:00", 4000)
    site.tick("2023-09-07 08:00")
    assert site.last(Forecast).load_kw == (0,) * 4 + (4,) * 4 + (0,) * 24
    # Nobody comes. The forecast is 4 kW too high in 4 of its 32 steps, and the naive one is right.
    # The day before, both were the plan, which was 4 kW too low in as many steps.
    site.tick("2023-09-07 16:15")
    score = site.last(Forecast).score
    assert (score.forecasts, score.rmse_kw, score.naive_rmse_kw) == (2, round(2**0.5, 4), 1)


@pytest.mark.slow
def test_own_choice_model(run):
    said, names = run("own_choice_model.py")
    drivers = names["Bargainers"]()
    days = {"first_day": "2023-09-01", "last_day": "2023-09-08"}
    shares = []
    for model in (None, drivers):
        controller = replace(CONTROLLERS["benchmark"], choice_model=model)
        sessions = replay("sample", controller=controller, drivers=drivers, **days).sessions
        bargains = [s.price_regular - s.price_scheduled >= Decimal("0.15") for s in sessions]
        assert [s.choice == "scheduled" for s in sessions] == bargains
        shares.append(round(100 * sum(bargains) / len(sessions)))
    assert numbers(r"(\d+)% SCHEDULED", said) == shares

    # With the peak paid for and energy at 0.186, the profit (1 - z / 0.8) (z - 0.186) is highest
    # at z = 0.493. So a controller that knows these drivers sells at the grid's 0.50.
    situation = Situation(Site(), MIDNIGHT_S, peaks_kw={"demand": 50})
    menu = controller.quote(situation, Car("a", 5, MIDNIGHT_S + 4 * 3600)).menu
    is_bargain = menu.regular_per_kwh - menu.scheduled_per_kwh >= Decimal("0.15")
    assert (menu.scheduled_per_kwh if is_bargain else menu.regular_per_kwh) == Decimal("0.50")


@pytest.mark.parametrize(
    ("power_kw", "cause"), [([7] * 4, "its rating"), ([2] * 4, "1.000 kWh short")]
)
def test_a_plan_of_one_s_own_must_keep_ratings_and_promises(power_kw, cause):
    situation = Situation(Site(), MIDNIGHT_S, (Car("a", 3, MIDNIGHT_S + 3600),))
    assert plan_from_power(situation, {"a": [4] * 4}).cost == pytest.approx(3 * 0.186 + 4 * 20)
    with pytest.raises(InputError, match=cause):
        plan_from_power(situation, {"a": power_kw})
