"""A site's limits in one form: bounds on weighted sums of the chargers' power."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wattfare.equipment import PHASES, Charger, Circuit
from wattfare.fields import Floats

# IEC 61851 and SAE J1772 cannot signal less.
USUAL_LEAST_A = 6.0


@dataclass(frozen=True, slots=True, eq=False)
class Wiring:
    """Bound b holds if its weights times the power of each, in kW, add up to at most `limits[b]`.

    A limit in amps gives one bound for each phase. Those that can never bind are left out.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    limits: Floats
    weights: Mapping[str, Floats]
    building_weights: Floats
    least_kw: Mapping[str, float]
    heaviest: Floats

    @property
    def is_plain(self) -> bool:
        """Whether any power up to each charger's rating can be commanded."""
        return not (self.names or self.least_kw)

    def weights_of(self, charger_id: str) -> Floats:
        """A car whose charger is not known counts on every bound."""
        return self.weights.get(charger_id, self.heaviest)


def wiring_of(
    chargers: Sequence[Charger],
    circuits: Sequence[Circuit],
    whole_site: Circuit | None,
    volts: float | None,
    least_a: float | None,
    has_building: bool,
) -> Wiring:
    ratings_kw = np.array([charger.power_kw for charger in chargers])
    kw_per_a = np.array([charger.kw_per_a(volts or 0.0) for charger in chargers])
    bounds: dict[bytes, tuple[str, float, Floats, float, str]] = {}

    def add(name: str, unit: str, limit: float, weights: Floats, building: float) -> None:
        key = np.append(weights, building).tobytes()
        may_bind = weights.any() and (building or weights @ ratings_kw > limit + 1e-9)
        if may_bind and (key not in bounds or limit < bounds[key][1]):
            bounds[key] = (name, limit, weights, building, unit)

    for circuit in (*circuits, *([whole_site] if whole_site else [])):
        members = set(circuit.chargers)
        on_it = np.array([not members or charger.id in members for charger in chargers], float)
        building = float(has_building and circuit is whole_site)
        if circuit.limit_kw is not None:
            add(circuit.id, "kW", circuit.limit_kw, on_it, building)
        if circuit.limit_a is not None and volts is not None:
            for phase in PHASES:
                on_phase = [phase in (charger.phases or PHASES) for charger in chargers]
                # The building's load is taken to be balanced over three phases.
                weights = on_it * on_phase / kw_per_a, building * 1000 / (3 * volts)
                add(f"{circuit.id} {phase}", "A", circuit.limit_a, *weights)

    least_kw = {}
    for charger, each_kw_per_a in zip(chargers, kw_per_a.tolist(), strict=True):
        amps = next(a for a in (charger.min_current_a, least_a, USUAL_LEAST_A) if a is not None)
        if amps and each_kw_per_a:
            least_kw[charger.id] = min(round(amps * each_kw_per_a, 6), charger.power_kw)
    rows = list(bounds.values())
    by_charger = np.array([row[2] for row in rows]).reshape(len(rows), len(chargers)).T
    return Wiring(
        tuple(row[0] for row in rows),
        tuple(row[4] for row in rows),
        np.array([row[1] for row in rows]),
        {charger.id: each for charger, each in zip(chargers, by_charger, strict=True) if rows},
        np.array([row[3] for row in rows]),
        least_kw,
        by_charger.max(axis=0),
    )


def fallbacks_kw(
    wiring: Wiring, most_kw: Mapping[str, float], building_kw: float, ceiling_kw: float | None
) -> dict[str, float]:
    """Limits that all chargers can hold at once, with nobody to steer them.

    Each gets its minimum current, in the site's order and while that fits. Then all of those rise
    together, each until it is at its most or one of its bounds is full.
    """
    if not wiring.names and ceiling_kw is None:
        return {key: kw * (kw >= wiring.least_kw.get(key, 0.0)) for key, kw in most_kw.items()}
    weights = np.array([[*wiring.weights_of(key), 1.0] for key in most_kw])
    spare = np.maximum(wiring.limits - wiring.building_weights * building_kw, 0.0)
    spare = np.append(spare, sum(most_kw.values()) if ceiling_kw is None else ceiling_kw)
    tops_kw, given_kw = np.array(list(most_kw.values())), np.zeros(len(most_kw))
    rising = np.zeros(len(most_kw), np.bool_)
    for at, key in enumerate(most_kw):
        least_kw = wiring.least_kw.get(key, 0.0)
        if least_kw <= tops_kw[at] and (weights[at] * least_kw <= spare + 1e-9).all():
            given_kw[at], rising[at] = least_kw, True
            spare -= weights[at] * least_kw
    while (rising := rising & (given_kw < tops_kw - 1e-9) & ~weights[:, spare < 1e-9].any(1)).any():
        rates = rising @ weights
        rise_kw = min(
            (spare[rates > 0] / rates[rates > 0]).min(), (tops_kw - given_kw)[rising].min()
        )
        given_kw += rising * rise_kw
        spare -= rates * rise_kw
    return dict(zip(most_kw, (np.floor(given_kw * 1e6 + 1e-3) / 1e6).tolist(), strict=True))
