"""Controllers: each quotes a menu to a newcomer and plans the power of the cars present."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from wattfare.choice import ChoiceModel
from wattfare.clock import HOUR_S, STEP_S, floor_step
from wattfare.errors import InputError
from wattfare.menu import BranchCosts, Quote, best_menu, candidates
from wattfare.planner import cheapest_energy
from wattfare.problem import Problem, lay_out
from wattfare.situation import Car, Plan, Situation


@dataclass(frozen=True, kw_only=True)
class Controller:
    """The paper's benchmark, as printed, and the base of every other controller.

    A controller keeps no state: its answers depend on the situation alone. `forecaster` names the
    forecast that it wants in the situation, and `choice_model` replaces the site's.
    """

    forecaster: str | None = None
    choice_model: ChoiceModel | None = None

    def problem(self, situation: Situation, until_s: int = 0) -> Problem:
        """What to minimise. Override this to change a cost term."""
        return lay_out(situation, until_s)

    def plan(self, situation: Situation) -> Plan:
        problem = self.problem(situation)
        return problem.plan(cheapest_energy(problem))

    def branch_costs(self, situation: Situation, newcomer: Car) -> BranchCosts:
        """One plan for each answer. LEAVE costs what the cars present cost."""
        return BranchCosts(
            scheduled=self.plan(situation.with_car(newcomer, scheduled=True)).cost,
            regular=self.plan(situation.with_car(newcomer, scheduled=False)).cost,
            leave=self.plan(situation).cost,
        )

    def quote(self, situation: Situation, newcomer: Car) -> Quote:
        """The menu with the highest expected profit."""
        pricing = situation.site.pricing
        return best_menu(
            candidates(pricing.fixed_menu or pricing.grid),
            self.choice_model or pricing.choice,
            self.branch_costs(situation, newcomer),
            newcomer.energy_kwh,
        )


@dataclass(frozen=True, kw_only=True)
class Unmanaged(Controller):
    """Every car gets full power at once, whatever its driver chose."""

    def plan(self, situation: Situation) -> Plan:
        problem = self.problem(situation)
        return problem.plan(problem.at_full_power())


@dataclass(frozen=True, kw_only=True)
class Mpc(Controller):
    """The peak is taken over planned load plus the load that the forecast expects on top of it.

    That is what equations B.1 to B.3 come to once the planned load is cancelled. With no
    forecast nothing is expected on top, which is the naive forecast.
    """

    forecaster: str | None = "naive"

    def problem(self, situation: Situation, until_s: int = 0) -> Problem:
        forecast = situation.forecast
        if forecast is None:
            return lay_out(situation, until_s)
        forecast_end_s = forecast.start_s + len(forecast.load_kw) * STEP_S
        problem = lay_out(situation, max(until_s, forecast_end_s))
        first = (floor_step(situation.now_s) - forecast.start_s) // STEP_S
        ahead = first + np.arange(len(problem.other_kwh))
        known = (ahead >= 0) & (ahead < len(forecast.load_kw))
        extra_kw = np.zeros(len(ahead))
        extra_kw[known] = np.maximum(forecast.load_kw - forecast.planned_kw, 0.0)[ahead[known]]
        return problem.with_other(extra_kw * np.diff(problem.edges_s) / HOUR_S)


CONTROLLERS: Mapping[str, Controller] = MappingProxyType(
    {
        "unmanaged": Unmanaged(),
        "benchmark": Controller(),
        "mpc-naive": Mpc(forecaster="naive"),
        "mpc-online": Mpc(forecaster="online"),
    }
)


def find_controller(name: str, known: Mapping[str, Controller] = CONTROLLERS) -> Controller:
    if name not in known:
        raise InputError(f"unknown controller {name!r}; choose one of {', '.join(known)}")
    return known[name]
