import re
import subprocess
import sys

import pytest

from tests.support import ROOT
from tests.support.cases import MIDNIGHT_S
from wattfare import Car, InputError, Site, Situation, plan_from_power


def run(name, folder):
    command = [sys.executable, ROOT / "examples" / name]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers(pattern, text):
    return [float(found) for found in re.findall(pattern, text)]


def test_quote(tmp_path):
    said = run("quote.py", tmp_path)
    # REGULAR would double the peak, so it gets the dearest price. SCHEDULED waits for red to
    # finish.
    assert "REGULAR 0.65" in said
    assert f"blue {[0.0] * 4 + [6.6] * 4 + [0.0] * 2}" in said


def test_study(tmp_path):
    peaks_kw = numbers(r"([\d.]+) kW", run("study.py", tmp_path))
    assert max(peaks_kw[2:]) < min(peaks_kw[:2])
    assert (tmp_path / "out/study/report.html").exists()


def test_own_controller(tmp_path):
    said = run("own_controller.py", tmp_path)
    assert numbers(r"([\d.]+) kWh short", said) == [0, 0, 0]
    assert len(set(numbers(r"([\d.]+) kW,", said))) > 1


def test_own_forecaster(tmp_path):
    own_kw, naive_kw = numbers(r"([\d.]+) kW", run("own_forecaster.py", tmp_path))
    assert 0 < own_kw != naive_kw


def test_own_choice_model(tmp_path):
    unaware, aware = numbers(r"(\d+)% SCHEDULED", run("own_choice_model.py", tmp_path))
    assert unaware != aware


@pytest.mark.parametrize(
    ("power_kw", "cause"), [([7] * 4, "its rating"), ([2] * 4, "1.000 kWh short")]
)
def test_a_plan_of_one_s_own_must_keep_ratings_and_promises(power_kw, cause):
    situation = Situation(Site(), MIDNIGHT_S, (Car("a", 3, MIDNIGHT_S + 3600),))
    assert plan_from_power(situation, {"a": [4] * 4}).cost == pytest.approx(3 * 0.186 + 4 * 20)
    with pytest.raises(InputError, match=cause):
        plan_from_power(situation, {"a": power_kw})
