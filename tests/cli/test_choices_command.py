"""`wattfare choices`, and the replays that go with it."""

import csv
import json
import math
import tomllib
from decimal import Decimal

import numpy as np
import pytest

from tests.support import wattfare
from wattfare import InputError, Site
from wattfare_services import api

HEADER = "arrival,departure,energy_kwh,choice,price_scheduled,price_regular,answered\n"
ROWS = (
    "2024-03-04 08:00,2024-03-04 12:00,9,SCHEDULED,0.30,0.35,true\n"
    "2024-03-05 08:00,2024-03-05 12:00,9,regular,0.25,0.35,true\n"
    "2024-03-06 08:00,2024-03-06 12:00,9,regular,0.25,0.35,false\n"
    "2024-03-07 08:00,2024-03-07 12:00,9,leave,0.25,0.35,true\n"
    "2024-03-08 08:00,2024-03-08 12:00,9,regular,,0.35,true\n"
)


def summary(tmp_path, text, **options):
    (tmp_path / "a.csv").write_text(text)
    return api.choices(tmp_path / "a.csv", **options).summary()


def test_only_answered_offers_with_both_prices_count(tmp_path):
    found = summary(tmp_path, HEADER + ROWS)
    # The paper's model gives SCHEDULED 0.5662 at 5 cents off, and 0.7055 at 10.
    assert found["log_loss_prior"] == pytest.approx(-math.log(0.5662 * 0.2945) / 2, abs=1e-3)
    assert (found["offers"], sum(found["unused"].values()), len(found["unused"])) == (2, 3, 3)


def test_earlier_rows_are_learnt_from_and_not_scored(tmp_path):
    first = summary(tmp_path, HEADER + ROWS, last_day="2024-03-04")
    second = summary(tmp_path, HEADER + ROWS, first_day="2024-03-05")
    assert first["log_loss"] == pytest.approx(first["log_loss_prior"], abs=1e-5)
    assert (second["offers"], second["log_loss"] > second["log_loss_prior"]) == (1, True)
    assert second["model"] == summary(tmp_path, HEADER + ROWS)["model"]


@pytest.mark.parametrize(
    "text",
    [
        (HEADER + ROWS).replace(",", ";").replace("0.", "0,"),
        HEADER + ROWS.replace(",0.", ",$0."),
        HEADER.replace(
            "price_scheduled,price_regular", "Scheduled price (cents),Regular price (cents)"
        )
        + ROWS.replace(",0.", ","),
    ],
)
def test_prices_as_people_write_them(tmp_path, text):
    assert summary(tmp_path, text)["model"] == summary(tmp_path, HEADER + ROWS)["model"]


def test_what_cannot_be_fitted_gets_a_message(tmp_path):
    with pytest.raises(InputError, match="--column choice="):
        summary(tmp_path, HEADER.replace("choice", "other") + ROWS)
    with pytest.raises(InputError, match="no answered offer then"):
        summary(tmp_path, HEADER + ROWS, first_day="2024-03-06")
    assert "in cents" in summary(tmp_path, HEADER + ROWS.replace(",0.", ","))["notes"][-1]


@pytest.mark.slow
def test_slrpev_s_offers_are_predicted_better_than_by_the_paper_s_model(rawdata, tmp_path):
    rows = [row for row in json.loads(rawdata.read_text()) if row["sch_centsPerHr"] != ""]
    gaps = np.array([row["reg_centsPerHr"] - row["sch_centsPerHr"] for row in rows])
    signs = np.array([1 if row["choice"] == "SCHEDULED" else -1 for row in rows])
    by_paper = np.logaddexp(0, -signs * (0.0184 * gaps - 0.341)).mean()
    found = json.loads(wattfare("choices", rawdata, "--json", cwd=tmp_path).stdout)
    assert (found["offers"], found["log_loss_prior"]) == (3942, pytest.approx(by_paper, abs=1e-5))
    assert (found["log_loss"] <= 0.45, list(tmp_path.iterdir())) == (True, [])
    year = api.choices(rawdata, first_day="2023-01-01", last_day="2023-12-31")
    assert year.summary()["log_loss"] <= 0.33
    pasted = Site.model_validate(tomllib.loads(year.section), extra="forbid")
    assert pasted.pricing.choice == year.model


@pytest.mark.slow
def test_a_replay_with_a_discount_on_today_s_price_and_a_fit_to_its_file(rawdata, tmp_path, page):
    days = "--from", "2023-09-05", "--to", "2023-09-12"
    options = "--menu", "auto/0.35", "--drivers", "fitted", "--drivers-leave"
    done = wattfare("replay", rawdata, *days, *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    rows = list(csv.DictReader((tmp_path / "out/sessions.csv").read_text().splitlines()))
    assert {row["price_regular"] for row in rows} == {"0.35"}
    assert {row["choice"] for row in rows} == {"scheduled", "regular"}
    for row in rows:
        assert Decimal(row["paid"]) <= Decimal("0.35") * Decimal(row["delivered_kwh"]) + Decimal(
            "0.005"
        )
        assert 0 < float(row["chance_scheduled"]) < 1
    done = wattfare("choices", "out/sessions.csv", cwd=tmp_path)
    assert (f"on {len(rows)} offers" in done.stdout, "[pricing.choice]" in done.stdout) == (
        True,
        True,
    )
    page.set_viewport_size({"width": 360, "height": 720})
    for name in ("report.html", "choices.html"):
        page.goto((tmp_path / "out" / name).as_uri())
        assert page.locator(".pair svg").count() == 2
        assert f"learnt from {len(rows)} answers" in page.inner_text("main")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.slow
def test_a_drafted_site_keeps_the_export_s_usual_price(tmp_path):
    (tmp_path / "a.csv").write_text(HEADER + ROWS.replace("0.35", "0.42"))
    assert "Everyone pays 0.42 a kWh" in wattfare("site", "init", "a.csv", cwd=tmp_path).stdout
    assert tomllib.loads((tmp_path / "site.toml").read_text())["pricing"] == {
        "scheduled_per_kwh": 0.42
    }


def test_prices_that_cannot_be_read_stop_only_the_fit(tmp_path):
    text = (HEADER + ROWS).replace(",", ";").replace("0.30", "0,30")
    with pytest.raises(InputError, match=r"has both 0\.25 and 0,30"):
        summary(tmp_path, text)
    assert api.inspect(tmp_path / "a.csv")["sessions"] == 5


def test_discounts_in_a_currency_of_large_numbers_are_written_plainly(tmp_path):
    site = Site().changed(pricing={"choice": {"price_factor": 0.66}})
    found = summary(tmp_path, HEADER + ROWS, site=site)
    assert [str(each["discount_per_kwh"]) for each in found["discounts"][:3]] == ["0", "50", "100"]
