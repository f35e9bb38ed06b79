import math

import numpy as np
import pytest

from wattfare import LogitChoice
from wattfare.pricing.menu import PriceGrid, candidates
from wattfare.pricing.quote import BranchCosts, choose_menu

MENU = np.array([0.40]), np.array([0.45])


def test_utilities_at_forty_and_forty_five_cents():
    assert np.ravel(LogitChoice().utilities(*MENU)) == pytest.approx([0.3036, 0.0374, 0.4025])


@pytest.mark.parametrize(("form", "leave"), [("two-way", 0.691), ("three-way", 0.385)])
def test_chances_at_forty_and_forty_five_cents(form, leave):
    chances = LogitChoice(leave_form=form).chances(*MENU)
    assert chances.leave == pytest.approx(leave, abs=5e-4)
    assert chances.scheduled / (1 - chances.leave) == pytest.approx(0.566, abs=5e-4)
    assert sum(chances) == pytest.approx(1)


def test_huge_prices_do_not_overflow():
    assert LogitChoice().chances(np.array([1e6]), np.array([1e6])).leave == 1


def test_the_paper_s_grid_has_52_menus():
    menus = list(PriceGrid().menus())
    assert len(menus) == 52
    assert all(menu.scheduled_per_kwh < menu.regular_per_kwh for menu in menus)


@pytest.mark.parametrize("costs", [(2, 2, 0), (3, 9, 1), (2, 140, 0), (90, 140, 5)])
def test_the_best_menu_is_the_one_that_a_plain_loop_finds(costs):
    def expected(scheduled, regular):
        gap, mean = 6.6 * (regular - scheduled) / 2, 6.6 * (regular + scheduled) / 2
        leave = 1 / (1 + math.exp(-2 * (-1 + 0.005 * mean)))
        share = 1 / (1 + math.exp(0.341 - 2 * 0.0184 * gap))
        stay = share * (costs[0] - scheduled / 10) + (1 - share) * (costs[1] - regular / 10)
        return (1 - leave) * stay + leave * costs[2]

    grid = [(s, r) for r in range(30, 70, 5) for s in range(15, r, 5)]
    best = min(grid, key=lambda menu: expected(*menu))
    quote = choose_menu(candidates(PriceGrid()), LogitChoice(), BranchCosts(*costs), 10)
    assert (quote.menu.scheduled_per_kwh * 100, quote.menu.regular_per_kwh * 100) == best
    assert quote.expected_cost == pytest.approx(expected(*best))
