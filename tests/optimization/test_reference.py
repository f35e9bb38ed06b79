"""The fast path against the paper's equations in cvxpy."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from tests.support.cases import MIDNIGHT_S, random_case
from wattfare import CONTROLLERS, DemandCharge, Site, Tariff
from wattfare.control import paper_terms as terms
from wattfare.control.paper_search import PaperSearch
from wattfare.metering.load import Load
from wattfare.metering.stay import Stay
from wattfare.optimization.build import build_problem
from wattfare.optimization.hindsight import hindsight_load
from wattfare.tariffs.bill import BillCalculator

NAMES = ["benchmark", "benchmark-flat", "threshold", "softplus", "mpc-online"]
EVENING = DemandCharge(name="evening", price_per_kw=9, hours=["16:00-21:00"])
TWO_CHARGES = Site(
    tariff=Tariff(energy=Site().tariff.energy, demand=[*Site().tariff.demand, EVENING])
)


def tolerance(name):
    """Softplus's tangents may be 0.0007 kW low, at $20 a kW in each of up to two cycles."""
    return {"abs": 0.028} if name == "softplus" else {"rel": 1e-6, "abs": 1e-9}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_each_branch_costs_what_cvxpy_finds_and_so_does_its_plan(name):
    controller = CONTROLLERS[name]
    for seed in range(12 if name == "threshold" else 40):
        site = TWO_CHARGES if seed % 4 == 3 and name != "softplus" else None
        situation, newcomer = random_case(seed, site)
        expected = PaperSearch(situation, newcomer, controller.terms).branch_costs()
        found = controller._branch_costs(situation, newcomer)
        assert found == pytest.approx(expected, **tolerance(name)), seed
        plan = controller.plan(situation.with_car(newcomer, scheduled=True))
        assert plan.cost == pytest.approx(expected.scheduled, **tolerance(name)), seed


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_chosen_menu_never_costs_more_than_the_paper_s(name):
    paper, gains = Site().changed(pricing={"search": "paper"}), []
    for seed in range(100, 108):
        situation, newcomer = random_case(seed)
        own = CONTROLLERS[name].quote(situation, newcomer).expected_cost
        shared = CONTROLLERS[name].quote(replace(situation, site=paper), newcomer).expected_cost
        gains.append((shared - own) / max(abs(shared), 1))
    # Relative, as the solvers' own tolerances are.
    assert min(gains) > -1e-6
    # With one car and no choice of plan to share, the two searches agree.
    alone = replace(situation, cars=())
    both = [CONTROLLERS[name].quote(replace(alone, site=s), newcomer) for s in (Site(), paper)]
    assert both[0].expected_cost == pytest.approx(both[1].expected_cost, **tolerance(name))


def test_the_tangents_stay_just_under_softplus():
    situation, _ = random_case(1)
    (term,) = terms.softplus(build_problem(replace(situation, cars=())), situation).peaks
    rises_kw = np.linspace(-30, 30, 6001)
    tangents = np.array([term.cost(term.running_peak_kw + rise) for rise in rises_kw]) / 20
    errors_kw = np.logaddexp(0, rises_kw) - tangents
    assert -1e-12 < errors_kw.min() < errors_kw.max() < 0.0007


def test_the_threshold_binds_when_a_higher_peak_would_be_cheap():
    cheap = Tariff(energy=Site().tariff.energy, demand=[DemandCharge(price_per_kw="0.01")])
    situation, newcomer = random_case(0, Site(tariff=cheap))
    car = replace(newcomer, energy_kwh=10, departure_s=MIDNIGHT_S + 18 * 3600, power_kw=6.6)
    alone = replace(
        situation, now_s=MIDNIGHT_S + 14 * 3600, cars=(), used_kwh=0, peaks_kw={"demand": 0.2}
    )
    case = alone.with_car(car, scheduled=True)
    # 2.5 kW would do, so the limit is 3.2. The benchmark packs all into the two cheaper hours.
    peaks_kw = [CONTROLLERS[name].plan(case).power_kw.max() for name in ("threshold", "benchmark")]
    assert peaks_kw == pytest.approx([3.2, 5])


@pytest.mark.parametrize("seed", range(5))
def test_hindsight_costs_what_cvxpy_finds(seed):
    random = np.random.default_rng(seed)
    firsts, lengths = random.integers(24, 150, 12), random.integers(2, 40, 12)
    needs_kwh = random.random(12) * lengths * 1.65
    stays = [
        Stay(MIDNIGHT_S + 900 * int(first), MIDNIGHT_S + 900 * int(first + length), kwh, 6.6)
        for first, length, kwh in zip(firsts, lengths, needs_kwh, strict=True)
    ]
    since = np.arange(192) - firsts[:, None]
    hour = np.arange(192) // 4 % 24
    price = np.where(
        (hour >= 9) & (hour < 14), 0.163, np.where((hour >= 16) & (hour < 21), 0.399, 0.186)
    )
    energy = cp.Variable((12, 192), nonneg=True)
    limits = [energy <= 1.65 * ((since >= 0) & (since < lengths[:, None]))]
    limits += [cp.sum(energy, axis=1) == needs_kwh]
    limits += [
        energy[8:] == (np.clip(needs_kwh[:, None] - 1.65 * since, 0, 1.65) * (since >= 0))[8:]
    ]
    load = cp.sum(energy, axis=0)
    least = cp.Problem(cp.Minimize(price @ load + 80 * cp.max(load)), limits).solve(cp.CLARABEL)

    regular_kwh = (np.clip(needs_kwh[:, None] - 1.65 * since, 0, 1.65) * (since >= 0))[8:].sum(0)
    found = hindsight_load(Site(), stays[:8], Load(MIDNIGHT_S, (regular_kwh * 1e6).astype(int)))
    total = BillCalculator(Site().calendar, found).bill(MIDNIGHT_S).total
    assert float(total) == pytest.approx(least, abs=0.011)
