"""A site's limits in one form: each is a cap on a weighted sum of the chargers' power."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wattfare.fields import Floats
from wattfare.site.equipment import PHASES, Charger, Circuit

# IEC 61851 and SAE J1772 cannot signal less.
USUAL_MIN_A = 6.0

# Besides chargers, these can have power reserved: a cap from outside, and what the building draws
# on one phase above its mean. No charger's id has such a character.
_CAP = "\0cap"
BUILDING_PHASES = tuple(f"\0{phase}" for phase in PHASES)

# The chargers that a cap holds down together, in order. With none, it is on the whole import.
CapScope = tuple[str, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Wiring:
    """A site's limits, with one entry of each array for each limit.

    A limit holds if each charger's power in kW, times its weight, adds up to at most the limit. A
    limit in amps becomes three, one for each phase. Those that can never be reached are left out.

    Attributes:
        weights: By charger, how much of each limit one kW takes: 1 for a limit in kW, the amps of
            a kW for a limit in amps, and 0 if the charger is not on that circuit or phase.
        max_weights: The largest weight of any charger on each limit.
        min_kw: By charger, the power of its minimum current. It is paused rather than set lower.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    limits: Floats
    weights: Mapping[str, Floats]
    building_weights: Floats
    min_kw: Mapping[str, float]
    max_weights: Floats

    @property
    def has_limits(self) -> bool:
        """Whether the chargers share any limit that they can reach."""
        return bool(self.names)

    def weights_of(self, charger_id: str | None) -> Floats:
        """The weights of a charger, or with None the building's. An unknown one counts on all."""
        if charger_id is None:
            return self.building_weights
        return self.weights.get(charger_id, self.max_weights)

    def min_power_kw(self, charger_id: str, car_min_kw: float | None) -> float:
        """The least power at a charger. A car's own counts first, as it may use fewer phases."""
        return self.min_kw.get(charger_id, 0.0) if car_min_kw is None else car_min_kw

    @property
    def has_caps(self) -> bool:
        """Whether any of the limits is a cap from outside."""
        return self.cap_count > 0

    @property
    def cap_count(self) -> int:
        """How many of the limits are for caps. Those come last."""
        return sum(key.startswith(_CAP) for key in self.weights)

    def with_cap(self, charger_ids: Iterable[str], scope: CapScope, limit_kw: float) -> "Wiring":
        """Add a limit for the caps of a scope. A reservation under its `cap_key` lowers it."""
        weights = {key: np.append(each, 0.0) for key, each in self.weights.items()}
        for key in (*charger_ids, *BUILDING_PHASES):
            is_under = key in scope if scope else key not in BUILDING_PHASES
            weights[key] = np.append(self.weights_of(key), float(is_under))
        weights[cap_key(scope)] = np.append(np.zeros(len(self.names)), 1.0)
        limits = (*self.names, "cap"), (*self.units, "kW"), np.append(self.limits, limit_kw)
        building = np.append(self.building_weights, float(not scope))
        return Wiring(*limits, weights, building, self.min_kw, np.append(self.max_weights, 1.0))


def cap_key(scope: CapScope) -> str:
    """The name under which power is reserved for the caps of a scope."""
    return "\0".join((_CAP, *scope))


class _Limit(NamedTuple):
    name: str
    unit: str
    value: float
    weights: Floats
    building_weight: float
    phase: str | None = None


def _circuit_limits(
    circuit: Circuit, chargers: Sequence[Charger], volts: float | None, has_building: bool
) -> Iterator[_Limit]:
    members = set(circuit.chargers)
    is_member = np.array([not members or charger.id in members for charger in chargers], float)
    if circuit.limit_kw is not None:
        yield _Limit(circuit.id, "kW", circuit.limit_kw, is_member, float(has_building))
    if circuit.limit_a is not None and volts is not None:
        kw_per_a = np.array([charger.kw_per_a(volts) for charger in chargers])
        # This is for the building's mean over the three phases.
        building_weight = has_building * 1000 / (3 * volts)
        for phase in PHASES:
            weights = is_member * [phase in (c.phases or PHASES) for c in chargers] / kw_per_a
            yield _Limit(
                f"{circuit.id} {phase}", "A", circuit.limit_a, weights, building_weight, phase
            )


def build_wiring(
    chargers: Sequence[Charger],
    circuits: Sequence[Circuit],
    connection: Circuit | None,
    volts: float | None,
    min_kw: Mapping[str, float],
    has_building: bool,
) -> Wiring:
    """Turn the circuits and the grid `connection`, which the building shares, into limits."""
    ratings_kw = np.array([charger.power_kw for charger in chargers])
    # Of the limits that have the same weights, only the lowest matters.
    lowest: dict[bytes, _Limit] = {}
    for circuit in filter(None, (*circuits, connection)):
        feeds_building = has_building and circuit is connection
        for each in _circuit_limits(circuit, chargers, volts, feeds_building):
            key = np.append(each.weights, each.building_weight).tobytes()
            key += (each.phase or "").encode() * feeds_building
            is_reachable = each.building_weight or each.weights @ ratings_kw > each.value + 1e-9
            is_lowest = key not in lowest or each.value < lowest[key].value
            if each.weights.any() and is_reachable and is_lowest:
                lowest[key] = each
    names, units, values, weights, building, phases = (
        list(zip(*lowest.values(), strict=True)) or [()] * 6
    )
    by_charger = np.array(weights).reshape(len(names), len(chargers)).T
    by_id = {charger.id: each for charger, each in zip(chargers, by_charger, strict=True) if names}
    for name, phase in zip(BUILDING_PHASES, PHASES, strict=True):
        by_id[name] = 3 * np.array(building) * [each == phase for each in phases]
    return Wiring(
        names, units, np.array(values), by_id, np.array(building), min_kw, by_charger.max(0)
    )


def min_powers_kw(
    chargers: Sequence[Charger], volts: float | None, site_min_a: float | None
) -> dict[str, float]:
    """The power of each charger's minimum current, where it has one and its volts are known."""
    min_kw = {}
    for charger in chargers:
        amps = next(a for a in (charger.min_current_a, site_min_a, USUAL_MIN_A) if a is not None)
        if power_kw := amps * charger.with_likely_phases(volts or 0.0).kw_per_a(volts or 0.0):
            min_kw[charger.id] = min(round(power_kw, 6), charger.power_kw)
    return min_kw


def share_fallbacks_kw(
    wiring: Wiring, max_kw: Mapping[str, float], spare: Floats, ceiling_kw: float | None
) -> dict[str, float]:
    """Share out what is `spare` of each limit, so that chargers can hold their shares unattended.

    Each charger gets its minimum current, in the site's order and while that fits. Then all of
    those rise together, each until it reaches `max_kw` or one of its limits is full.
    """
    if not max_kw or (not wiring.has_limits and ceiling_kw is None):
        return {key: kw * (kw >= wiring.min_kw.get(key, 0.0)) for key, kw in max_kw.items()}
    weights = np.array([[*wiring.weights_of(key), 1.0] for key in max_kw])
    spare = np.maximum(spare, 0.0)
    spare = np.append(spare, sum(max_kw.values()) if ceiling_kw is None else ceiling_kw)
    tops_kw = np.array(list(max_kw.values()))
    given_kw = np.zeros(len(max_kw))
    rising = np.zeros(len(max_kw), np.bool_)
    for at, key in enumerate(max_kw):
        min_kw = wiring.min_kw.get(key, 0.0)
        if min_kw <= tops_kw[at] and (weights[at] * min_kw <= spare + 1e-9).all():
            given_kw[at] = min_kw
            rising[at] = True
            spare -= weights[at] * min_kw
    while (rising := rising & (given_kw < tops_kw - 1e-9) & ~weights[:, spare < 1e-9].any(1)).any():
        rates = rising @ weights
        until_limit_kw = (spare[rates > 0] / rates[rates > 0]).min()
        rise_kw = min(until_limit_kw, (tops_kw - given_kw)[rising].min())
        given_kw += rising * rise_kw
        spare -= rates * rise_kw
    return dict(zip(max_kw, (np.floor(given_kw * 1e6 + 1e-3) / 1e6).tolist(), strict=True))
