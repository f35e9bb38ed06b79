"""The choice of the most profitable menu, given what each answer would cost the site."""

from dataclasses import dataclass
from typing import NamedTuple

from wattfare.pricing.choice import ChoiceModel
from wattfare.pricing.menu import Candidates, Menu


class BranchCosts(NamedTuple):
    """The site's least energy cost plus demand charge after each answer, in its currency."""

    scheduled: float
    regular: float
    leave: float


@dataclass(frozen=True, slots=True)
class Quote:
    """The menu to offer a newcomer, and the site's expected cost if it does.

    `expected_cost` is net of the newcomer's payment. It leaves out what the cars present pay, which
    no menu changes.
    """

    menu: Menu
    expected_cost: float


def choose_menu(
    offered: Candidates, model: ChoiceModel, costs: BranchCosts, energy_kwh: float
) -> Quote:
    """Find the menu with the least expected cost (equation 1).

    The energy is fixed, so no plan depends on a price, and no solver is needed here.
    """
    chances = model.chances(offered.scheduled_per_kwh, offered.regular_per_kwh)
    # Costs count from LEAVE's, so that a large bill for the cars present blurs no comparison.
    added = chances.scheduled * (
        costs.scheduled - costs.leave - offered.scheduled_per_kwh * energy_kwh
    ) + chances.regular * (costs.regular - costs.leave - offered.regular_per_kwh * energy_kwh)
    best = int(added.argmin())
    return Quote(offered.menus[best], costs.leave + float(added[best]))
