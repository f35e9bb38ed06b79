import json

import pytest

from benchmarks import markets
from tests.support import audit, wattfare
from wattfare_services import api

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", markets.MARKETS)
def test_a_real_site_s_bill_at_market_prices_equals_a_sum_by_other_means(data, tmp_path, name):
    market = markets.MARKETS[name]
    days = {"first_day": "2019-10-24", "last_day": "2019-10-28"}
    cycles = markets.replay(market, tmp_path, **days)
    bill, unmanaged, hindsight = markets.costs(cycles)
    assert bill == markets.by_other_means(market, tmp_path)
    assert hindsight <= bill < unmanaged


@pytest.mark.parametrize(("arrival", "first_hour"), [("11:00", "11:00"), ("13:00", "03:00")])
def test_a_replay_sees_tomorrow_s_prices_only_from_one_o_clock(tmp_path, arrival, first_hour):
    def price(day, hour):
        return {(9, 11): 0.1, (9, 13): 0.1, (10, 3): -1}.get((day, hour), 0.5)

    rows = (f"2024-01-{d:02} {h:02}:00,{price(d, h)}\n" for d in (9, 10) for h in range(24))
    (tmp_path / "p.csv").write_text("start,price_per_kwh\n" + "".join(rows))
    (tmp_path / "s.csv").write_text(
        f"arrival,departure,energy_kwh\n2024-01-09 {arrival},2024-01-10 08:00,6\n"
    )
    (tmp_path / "t.toml").write_text("version = 1\n[tariff]\nenergy = [{ price_per_kwh = 0 }]")
    files = {"tariff": tmp_path / "t.toml", "prices": tmp_path / "p.csv"}
    api.replay(tmp_path / "s.csv", timezone="UTC", menu="free", answer_share=1, **files).write(
        tmp_path
    )
    assert audit.table(tmp_path, "load.csv")[0]["start"][11:16] == first_hour


def test_a_programme_s_cost_is_shown_and_its_caps_are_kept(tmp_path):
    (tmp_path / "s.csv").write_text(
        "arrival,departure,energy_kwh\n2024-01-09 14:00,2024-01-09 18:00,6.6\n"
    )
    (tmp_path / "l.csv").write_text("start;end;limit_kw\n2024-01-09 14:00;2024-01-09 16:00;0\n")
    energy = '[{ price_per_kwh = 0.1, hours = ["14:00-16:00"] }, { price_per_kwh = 0.6 }]'
    (tmp_path / "t.toml").write_text(f"version = 1\n[tariff]\nenergy = {energy}")
    options = "--limits=l.csv", "--tariff=t.toml", "--menu=free", "--timezone=UTC", "--runs=1"
    done = wattfare("replay", "s.csv", *options, cwd=tmp_path)
    assert "1 of 1 kept" in done.stdout, done.stderr
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["programme"]["added_to_bill"], summary["shortfall_kwh"]) == (3.3, 0)
    assert "Caps from the grid" in (tmp_path / "out/report.html").read_text()


def test_a_study_and_a_sizing_take_market_prices(data, tmp_path):
    options = {"prices": markets.FRANCE, "timezone": "Europe/Paris", "menu": "free"}
    (tmp_path / "s.csv").write_text(
        "arrival,departure,energy_kwh\n2019-10-08 08:00,2019-10-08 18:00,20\n"
    )
    flags = [f"--{key}={value}" for key, value in options.items()]
    for command in (["size"], ["study", "--runs=1", "--controllers=benchmark"]):
        done = wattfare(*command, "s.csv", *flags, "--out", command[0], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        (page,) = (tmp_path / command[0]).glob("*.html")
        assert markets.FRANCE.name in page.read_text()
