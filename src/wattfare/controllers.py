"""Controllers: each quotes a menu to a newcomer and plans the power of the cars present."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType

from wattfare import lookahead, terms
from wattfare.choice import ChoiceModel
from wattfare.clock import HOUR_S, STEP_S
from wattfare.errors import InputError
from wattfare.features import Forecaster
from wattfare.menu import BranchCosts, Quote, best_menu, candidates
from wattfare.planner import cheapest_energy, earliest_energy, least_costs, within_limits
from wattfare.problem import Problem, lay_out
from wattfare.situation import Car, Plan, Situation
from wattfare.terms import Term


@dataclass(frozen=True, kw_only=True)
class Controller(ABC):
    """To make one, override `plan`; prices then follow from what its plans cost.

    A controller keeps no state: its answers depend on the situation alone. `forecaster` is the
    forecast that it wants in the situation: 'naive', 'online', 'linear', 'xgboost', 'peak', or an
    object of one's own. `choice_model` replaces the site's. With `replan_every_s`, it is also asked
    for a plan at that interval.
    """

    forecaster: str | Forecaster | None = None
    choice_model: ChoiceModel | None = None
    replan_every_s: int | None = None

    @abstractmethod
    def plan(self, situation: Situation) -> Plan: ...

    def quote(self, situation: Situation, newcomer: Car) -> Quote:
        """The menu with the highest expected profit."""
        pricing = situation.site.pricing
        return best_menu(
            candidates(pricing.fixed_menu or pricing.grid),
            self.choice_model or pricing.choice,
            self._branch_costs(situation, newcomer),
            situation.possible_kwh(newcomer),
        )

    def _branch_costs(self, situation: Situation, newcomer: Car) -> BranchCosts:
        """One plan for each answer. LEAVE costs what the cars present cost."""
        return BranchCosts(
            scheduled=self.plan(situation.with_car(newcomer, scheduled=True)).cost,
            regular=self.plan(situation.with_car(newcomer, scheduled=False)).cost,
            leave=self.plan(situation).cost,
        )


@dataclass(frozen=True, kw_only=True)
class Unmanaged(Controller):
    """Every car gets full power at once, whatever its driver chose, as far as the limits allow."""

    def plan(self, situation: Situation) -> Plan:
        problem = lay_out(situation)
        return problem.plan(earliest_energy(problem._replace(scheduled=problem.need_kwh < 0)))


@dataclass(frozen=True, kw_only=True)
class Optimising(Controller):
    """The paper's benchmark as printed, with its demand term changed by each of `terms` in turn."""

    terms: tuple[Term, ...] = ()

    def plan(self, situation: Situation) -> Plan:
        problem = self._shaped(self._laid_out(situation), situation)
        return problem.plan(cheapest_energy(problem))

    def quote(self, situation: Situation, newcomer: Car) -> Quote:
        if situation.site.pricing.search == "paper":
            # cvxpy takes a second or more to import.
            from wattfare.paper_search import PaperSearch

            model = self.choice_model or situation.site.pricing.choice
            return PaperSearch(situation, newcomer, self.terms).quote(model)
        return super().quote(situation, newcomer)

    def _branch_costs(self, situation: Situation, newcomer: Car) -> BranchCosts:
        problem = self._laid_out(situation.with_car(newcomer, scheduled=False))
        branches = [self._shaped(branch, situation) for branch in problem.branches(newcomer.id)]
        return BranchCosts(*least_costs(branches))

    def _laid_out(self, situation: Situation) -> Problem:
        until_s = 0
        if situation.forecast is not None and terms.expected_load in self.terms:
            until_s = situation.forecast.start_s + len(situation.forecast.load_kw) * STEP_S
        return within_limits(lay_out(situation, until_s))

    def _shaped(self, problem: Problem, situation: Situation) -> Problem:
        for term in self.terms:
            problem = term(problem, situation)
        return problem


@dataclass(frozen=True, kw_only=True)
class Lookahead(Controller):
    """Plans and prices against the peak that the cycle will reach anyway. With nothing learnt, it
    is the benchmark. `crowd` and `flexibility` switch its two other parts.
    """

    forecaster: str | Forecaster | None = "peak"
    replan_every_s: int | None = HOUR_S
    crowd: bool = True
    flexibility: bool = True

    def plan(self, situation: Situation) -> Plan:
        problem = self._shaped(situation, is_for_price=False)
        return problem.plan(cheapest_energy(problem))

    def _branch_costs(self, situation: Situation, newcomer: Car) -> BranchCosts:
        problem = self._shaped(situation.with_car(newcomer, scheduled=False), is_for_price=True)
        scheduled, regular, leave = least_costs(problem.branches(newcomer.id))
        if self.flexibility:
            regular += lookahead.flexibility_worth(problem, situation, newcomer.id)
        return BranchCosts(scheduled, regular, leave)

    def _shaped(self, situation: Situation, *, is_for_price: bool) -> Problem:
        problem = within_limits(lay_out(situation))
        problem = lookahead.coming_peak(problem, situation, is_for_price=is_for_price)
        if self.crowd:
            problem = lookahead.coming_crowd(problem, situation, is_for_price=is_for_price)
        return problem


_MPC = Optimising(terms=(terms.expected_load,))
CONTROLLERS: Mapping[str, Controller] = MappingProxyType(
    {
        "unmanaged": Unmanaged(),
        "benchmark": Optimising(),
        "benchmark-flat": Optimising(terms=(terms.flat_regular,)),
        "threshold": Optimising(terms=(terms.hard_threshold,)),
        "softplus": Optimising(terms=(terms.softplus,)),
        "mpc-naive": replace(_MPC, forecaster="naive"),
        "mpc-linear": replace(_MPC, forecaster="linear"),
        "mpc-xgboost": replace(_MPC, forecaster="xgboost"),
        "mpc-online": replace(_MPC, forecaster="online"),
        "lookahead": Lookahead(),
    }
)


def find_controller(name: str, known: Mapping[str, Controller] = CONTROLLERS) -> Controller:
    if name not in known:
        raise InputError(f"unknown controller {name!r}; choose one of {', '.join(known)}")
    return known[name]
