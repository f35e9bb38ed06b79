"""Controllers: each quotes a menu to a newcomer and plans the power of the cars present."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType

from wattfare.clock import HOUR_S, STEP_S
from wattfare.control import expected, lookahead, paper_terms, partial
from wattfare.control.paper_terms import PaperTerm
from wattfare.errors import InputError
from wattfare.forecasting.features import Forecaster
from wattfare.optimization import planner
from wattfare.optimization.build import build_problem
from wattfare.optimization.problem import Problem
from wattfare.optimization.situation import Car, Plan, Situation
from wattfare.pricing.choice import ChoiceModel, StayingDrivers
from wattfare.pricing.quote import BranchCosts, Quote, choose_menu
from wattfare.site.settings import Site


@dataclass(frozen=True, kw_only=True)
class Controller(ABC):
    """The base of all controllers, which quote a menu to each newcomer and plan the cars' power.

    To make your own, override `plan`. Its prices then follow from what its plans cost. A controller
    must keep no state, so that its answers depend on the situation alone.

    Attributes:
        forecaster: The forecast that it wants in the situation: 'naive', 'online', 'linear',
            'xgboost', 'peak', or an object of your own.
        choice_model: A model of the drivers, to use in place of the site's.
        replan_every_s: How often it is asked for a plan when nothing has happened.
        learns_choices: Whether it quotes from what is learnt of the drivers, unless the site says.
        plans_in_part: Whether it may be shown only a few cars between ticks, with the others as a
            fixed load. That is quicker at a large site, and changes fewer chargers' limits.
        weighs_expectations: Whether it reads each car's `expectation` and `extra_kwh`. If not, a
            car that is owed nothing and wants energy comes with one energy and one departure.
    """

    forecaster: str | Forecaster | None = None
    choice_model: ChoiceModel | None = None
    replan_every_s: int | None = None
    learns_choices: bool = False
    plans_in_part: bool = False
    weighs_expectations: bool = False

    @abstractmethod
    def plan(self, situation: Situation) -> Plan:
        """Plan the power of every car in the situation."""

    def quote(self, situation: Situation, newcomer: Car) -> Quote:
        """Find the menu with the highest expected profit for a newcomer (equation 1)."""
        pricing = situation.site.pricing
        return choose_menu(
            pricing.candidates,
            self._expected_drivers(situation),
            self._branch_costs(situation, newcomer),
            # Tax that is in the price earns the site nothing.
            situation.possible_kwh(newcomer) * pricing.fees.kept_share,
        )

    def learns_at(self, site: Site) -> bool:
        """Whether the choice model is learnt at a site, under this controller."""
        if site.pricing.is_flat or self.choice_model is not None:
            return False
        learn = site.pricing.choice.learn
        return self.learns_choices if learn is None else learn

    def _expected_drivers(self, situation: Situation) -> ChoiceModel:
        pricing = situation.site.pricing
        model = self.choice_model or situation.learnt_choice or pricing.choice
        # Every driver can have today's price, so the other price wins or loses no sales.
        return StayingDrivers(model) if pricing.has_one_set_price else model

    def _branch_costs(self, situation: Situation, newcomer: Car) -> BranchCosts:
        """Make one plan for each answer, and return their costs."""
        return BranchCosts(
            scheduled=self.plan(situation.with_car(newcomer, scheduled=True)).cost,
            regular=self.plan(situation.with_car(newcomer, scheduled=False)).cost,
            leave=self.plan(situation).cost,
        )


@dataclass(frozen=True, kw_only=True)
class UnmanagedController(Controller):
    """Gives every car full power at once, as far as the limits allow."""

    def plan(self, situation: Situation) -> Plan:
        """Plan every car as REGULAR, whatever its driver chose."""
        problem = build_problem(situation)
        return problem.plan(planner.plan_earliest(problem._replace(scheduled=problem.need_kwh < 0)))


@dataclass(frozen=True, kw_only=True)
class OptimizingController(Controller):
    """The paper's benchmark, with its demand term changed by each of `terms` in turn."""

    terms: tuple[PaperTerm, ...] = ()

    def plan(self, situation: Situation) -> Plan:
        """Plan the cars at the least energy cost plus demand term."""
        problem = self._add_terms(self._build(situation), situation)
        return problem.plan(planner.plan_cheapest(problem))

    def quote(self, situation: Situation, newcomer: Car) -> Quote:
        """Find the best menu, by the paper's own search if the site asks for that."""
        # That search knows nothing of limits, and a cap is one that no site file shows.
        if situation.site.pricing.search == "paper" and not situation.site.wiring.has_caps:
            # cvxpy takes a second or more to import.
            from wattfare.control.paper_search import PaperSearch

            model = self._expected_drivers(situation)
            return PaperSearch(situation, newcomer, self.terms).quote(model)
        return super().quote(situation, newcomer)

    def _branch_costs(self, situation: Situation, newcomer: Car) -> BranchCosts:
        problem = self._build(situation.with_car(newcomer, scheduled=False))
        branches = [self._add_terms(branch, situation) for branch in problem.branches(newcomer.id)]
        return BranchCosts(*planner.solve_branch_costs(branches))

    def _build(self, situation: Situation) -> Problem:
        until_s = 0
        if situation.forecast is not None and paper_terms.expected_load in self.terms:
            until_s = situation.forecast.start_s + len(situation.forecast.load_kw) * STEP_S
        return planner.fit_to_limits(build_problem(situation, until_s))

    def _add_terms(self, problem: Problem, situation: Situation) -> Problem:
        for term in self.terms:
            problem = term(problem, situation)
        return problem


@dataclass(frozen=True, kw_only=True)
class LookaheadController(Controller):
    """Plans and prices against the peak that the cycle will reach in any case.

    With nothing learnt, it is the benchmark. `crowd` switches the price on the hours that later
    cars will want, and `flexibility` the extra cost of a REGULAR newcomer.
    """

    forecaster: str | Forecaster | None = "peak"
    replan_every_s: int | None = HOUR_S
    learns_choices: bool = True
    plans_in_part: bool = True
    weighs_expectations: bool = True
    crowd: bool = True
    flexibility: bool = True

    def plan(self, situation: Situation) -> Plan:
        """Plan the cars at the least expected cost."""
        situation = expected.err_toward_charging(situation)
        problem = self._add_terms(situation, is_for_price=False)
        problem = expected.weigh_expectations(problem, situation)
        if situation.standing is None:
            return problem.plan(planner.plan_cheapest(problem))
        held = partial.hold_open_window(problem, situation.standing)
        plan = problem.plan(planner.plan_cheapest(problem._replace(peaks=(*problem.peaks, *held))))
        load_kwh = plan.energy_kwh.sum(axis=0) + problem.other_kwh
        return replace(plan, raises_peak=partial.is_passed(held, load_kwh))

    def _branch_costs(self, situation: Situation, newcomer: Car) -> BranchCosts:
        problem = self._add_terms(situation.with_car(newcomer, scheduled=False), is_for_price=True)
        scheduled, regular, leave = planner.solve_branch_costs(problem.branches(newcomer.id))
        # That term buys a lower peak with higher prices, and a usual price cannot be raised.
        if self.flexibility and situation.site.pricing.regular_per_kwh is None:
            regular += lookahead.flexibility_value(problem, situation, newcomer.id)
        return BranchCosts(scheduled, regular, leave)

    def _add_terms(self, situation: Situation, *, is_for_price: bool) -> Problem:
        problem = planner.fit_to_limits(build_problem(situation, expected.last_wanted_s(situation)))
        need_kw = None if is_for_price else lookahead.expected_need_kw(problem, situation)
        problem = lookahead.price_coming_peak(problem, situation, need_kw)
        return (
            lookahead.price_expected_arrivals(problem, situation, need_kw)
            if self.crowd
            else problem
        )


_MPC = OptimizingController(terms=(paper_terms.expected_load,))
CONTROLLERS: Mapping[str, Controller] = MappingProxyType(
    {
        "unmanaged": UnmanagedController(),
        "benchmark": OptimizingController(),
        "benchmark-flat": OptimizingController(terms=(paper_terms.flat_regular,)),
        "threshold": OptimizingController(terms=(paper_terms.hard_threshold,)),
        "softplus": OptimizingController(terms=(paper_terms.softplus,)),
        "mpc-naive": replace(_MPC, forecaster="naive"),
        "mpc-linear": replace(_MPC, forecaster="linear"),
        "mpc-xgboost": replace(_MPC, forecaster="xgboost"),
        "mpc-online": replace(_MPC, forecaster="online"),
        "lookahead": LookaheadController(),
    }
)


def find_controller(name: str, known: Mapping[str, Controller] = CONTROLLERS) -> Controller:
    """Look a controller up by its name. Raises `InputError` if there is none."""
    if name not in known:
        raise InputError(f"unknown controller {name!r}; choose one of {', '.join(known)}")
    return known[name]
