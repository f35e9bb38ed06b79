"""The rival that most chargers can run alone: equal shares under one fixed limit."""

import math
from collections.abc import Sequence
from decimal import Decimal
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wattfare.clock import HOUR_S, STEP_S, ceil_step, floor_step, to_seconds
from wattfare.fields import Floats
from wattfare.metering.load import MWH_PER_KWH
from wattfare.metering.stay import Stay
from wattfare_services.simulation.replay.baselines import on_top_of_building
from wattfare_services.simulation.replay.scenario import Scenario
from wattfare_services.simulation.report.results import FixedLimit, ReplayOutcome
from wattfare_services.simulation.report.savings import loses_over_quarter, sum_bills

# The limit is found to a tenth of a kW.
_TENTHS = 10
_WIDENING = 1.2
_ROUNDING_KWH = 1e-6


class SharedRun(NamedTuple):
    """What some stays got under a limit.

    Attributes:
        short_kwh: What each stay lacked when it ended.
        total_kwh: The energy of all the cars together, up to each of `times_s`.
        firsts: The places of the stays that began with no other car charging.
    """

    short_kwh: list[float]
    times_s: list[float]
    total_kwh: list[float]
    firsts: list[int]

    def in_trouble(self, stays: Sequence[Stay]) -> list[Stay]:
        """The stays of the busy spells in which any car was left short."""
        spells = pairwise([*self.firsts, len(stays)])
        short = ((a, b) for a, b in spells if max(self.short_kwh[a:b]) > _ROUNDING_KWH)
        return [stay for first, end in short for stay in stays[first:end]]


def share_equally(stays: Sequence[Stay], limit_kw: float) -> SharedRun:
    """Play stays, in the order of their arrivals, with a limit shared equally among the cars.

    What a slow or a full car leaves of its share goes to the others at once.

    Example: under 10 kW, cars of 2, 7 and 7 kW get 2, 4 and 4.
    """
    short_kwh = [stay.energy_kwh for stay in stays]
    arrivals_s = [*(stay.arrival_s for stay in stays), math.inf]
    now_s: float = arrivals_s[0]
    run = SharedRun(short_kwh, [now_s], [0.0], [])
    charging: list[tuple[float, int, int]] = []
    coming = 0
    while charging or coming < len(stays):
        while arrivals_s[coming] <= now_s:
            if not charging:
                run.firsts.append(coming)
            charging.append((stays[coming].power_kw, stays[coming].departure_s, coming))
            charging.sort()
            coming += 1
        next_s = arrivals_s[coming]
        left_kw = limit_kw
        shares = []
        for place, (power_kw, departure_s, at) in enumerate(charging):
            share_kw = min(power_kw, left_kw / (len(charging) - place))
            left_kw -= share_kw
            shares.append((at, share_kw))
            next_s = min(next_s, departure_s, now_s + short_kwh[at] / share_kw * HOUR_S)
        hours = (next_s - now_s) / HOUR_S
        for at, share_kw in shares:
            short_kwh[at] -= share_kw * hours
        now_s = next_s
        run.times_s.append(now_s)
        run.total_kwh.append(run.total_kwh[-1] + (limit_kw - left_kw) * hours)
        charging = [c for c in charging if c[1] > now_s and short_kwh[c[2]] > _ROUNDING_KWH]
    return run


def find_lowest_limit(stays: Sequence[Stay], withheld_kwh: float, guess_kw: float) -> float:
    """The lowest limit under which equal shares withhold no more than that energy."""

    @cache
    def excess(tenths: int) -> float:
        """How much more they withhold, in logarithms, since those are nearly a straight line."""
        nonlocal stays
        run = share_equally(stays, tenths / _TENTHS)
        found = math.log((max(sum(run.short_kwh), 0.0) + 1) / (withheld_kwh + 1.001))
        if found > 0:
            # Only higher limits are tried from now on, and those serve the other stays too.
            stays = run.in_trouble(stays)
        return found

    low = high = max(round(guess_kw * _TENTHS), 1)
    while excess(high) > 0:
        low, high = high, math.ceil(high * _WIDENING)
    while low and excess(low) <= 0:
        low, high = int(low / _WIDENING), low
    while high - low > 1:
        # Where nothing is withheld any more, the line says nothing.
        is_sloped = low and excess(high) < -0.01
        share = excess(low) / (excess(low) - excess(high)) if is_sloped else 0.5
        middle = min(max(round(low + share * (high - low)), low + 1), high - 1)
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    return high / _TENTHS


def find_fixed_limit(scenario: Scenario, outcome: ReplayOutcome) -> FixedLimit:
    """Find the fixed limit that serves drivers as well as a replay did, and its bill."""
    stays = outcome.wanted
    withheld_kwh = sum(each.withheld_kwh for each in outcome.sessions)
    limit_kw = find_lowest_limit(
        stays, withheld_kwh, max(cycle.peak_kw for cycle in outcome.cycles)
    )
    run = share_equally(stays, limit_kw)
    edges_s = np.arange(
        floor_step(stays[0].arrival_s), ceil_step(int(run.times_s[-1]) + 1) + 1, STEP_S
    )
    total_mwh: Floats = (np.interp(edges_s, run.times_s, run.total_kwh) * MWH_PER_KWH).round()
    steps = zip(edges_s.tolist(), np.diff(total_mwh).astype(np.int64).tolist(), strict=False)
    bills = scenario.bills(on_top_of_building(scenario, (step for step in steps if step[1])))
    cycles = outcome.asked_cycles
    bill = sum((bills.bill(to_seconds(cycle.start)).total for cycle in cycles), Decimal(0))
    pairs = zip(run.short_kwh, stays, strict=True)
    lost = sum(loses_over_quarter(kwh, stay.energy_kwh - kwh) for kwh, stay in pairs)
    short_kwh = round(max(sum(run.short_kwh), 0.0), 3)
    return FixedLimit(limit_kw, bill, short_kwh, lost, bill - sum_bills(cycles)[0])
