"""Finds the limits and caps that no plan can be sure to keep, and says why."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from wattfare.fields import Floats, Ints
from wattfare.schedule import Schedule, change_times_s, power_at
from wattfare.site.equipment import PHASES
from wattfare.site.settings import MAX_SETPOINT_LIFE_S
from wattfare.site.wiring import BUILDING_PHASES, Wiring
from wattfare_schemas.plans import LimitRisk
from wattfare_services.pricing import building, caps
from wattfare_services.pricing.budget import Budget
from wattfare_services.pricing.state import PricingState
from wattfare_services.state.site import SiteState

# Far enough to see an uncontrolled charger's fallback.
_AHEAD_S = MAX_SETPOINT_LIFE_S
_WITHIN = 0.01
# A breaker stands a jump for about this long.
_MAX_GAP_S = 60
_NAMED_CHARGERS = 5


def find_risks(budget: Budget, state: PricingState, site_state: SiteState) -> dict[LimitRisk, str]:
    """Each risk of a live site, with a sentence for the operator."""
    wiring = budget.wiring
    if not (wiring.has_limits and site_state.is_live) or site_state.site.control.watch_only:
        return {}
    found: dict[LimitRisk, str] = {}
    settings = site_state.site.building
    metered = _building_load(wiring, state, site_state)
    highest = wiring.building_weights * (settings.max_kw if settings else 0.0)
    present = highest
    if settings is not None and metered is not None:
        # It may rise by half its margin before anything is looked at again.
        present = metered + wiring.building_weights * settings.margin_kw / 2
    # A new car gives a charger another chance, but its alert stays open until it has obeyed.
    unproven = (
        k for k, e in state.setpoints.items() if e.has_new_chance and k in site_state.chargers
    )
    most = budget.uncontrolled | {key: budget.most(key) for key in unproven}
    at_risk = _building_overloads(wiring, site_state, metered)
    at_risk |= _overloads(wiring, site_state, most, present)
    if_higher = _overloads(wiring, site_state, most, highest).items()
    unwatched = _blind_spots(wiring, site_state) | _unsafe_in_outage(budget, state)
    if metered is not None:
        unwatched |= _above_highest(budget, metered, highest)
    unwatched |= {
        row: f"{cause} if the building rises" for row, cause in if_higher if row not in at_risk
    }
    for kind, causes in (("limit-at-risk", at_risk), ("limit-unwatched", unwatched)):
        for row, cause in sorted(causes.items()):
            risk = LimitRisk.model_validate({"kind": kind, "limit": wiring.names[row]})
            found.setdefault(risk, f"{_describe(wiring, row)} is at risk: {cause}")
    return found


def _describe(wiring: Wiring, row: int) -> str:
    if row >= len(wiring.names) - wiring.cap_count:
        return "a cap"
    name = wiring.names[row]
    return f"the breaker {name!r} of {wiring.limits[row]:g} {wiring.units[row]}"


def _building_load(wiring: Wiring, state: PricingState, site_state: SiteState) -> Floats | None:
    """What the building takes of each limit now, if its meter says."""
    if (now_kw := building.limited_kw(state, site_state)) is None:
        return None
    phases = zip(BUILDING_PHASES, building.above_mean_kw(state, site_state), strict=True)
    return wiring.building_weights * now_kw + sum(wiring.weights_of(k) * kw for k, kw in phases)


def _load(wiring: Wiring, taken: Iterable[tuple[str | None, Schedule]], times_s: Ints) -> Floats:
    rows = (np.outer(wiring.weights_of(key), power_at(each, times_s)) for key, each in taken)
    return sum(rows, np.zeros((len(wiring.names), len(times_s))))


def _rows(is_so: Any) -> list[int]:
    rows: list[int] = np.flatnonzero(is_so).tolist()
    return rows


def _overloads(
    wiring: Wiring, site_state: SiteState, most: Mapping[str, Schedule], of_building: Floats
) -> dict[int, str]:
    """The limits that some chargers would pass at their most, with every other car stopped."""
    of_caps = caps.reserve_for_caps(site_state)
    schedules = [*most.values(), *(each.schedule for each in of_caps)]
    times_s = change_times_s(schedules, site_state.now_s)
    times_s = times_s[times_s <= site_state.now_s + _AHEAD_S]
    cars = _load(wiring, most.items(), times_s)
    room = (wiring.limits - of_building)[:, None] - _load(wiring, of_caps, times_s)
    drawing = sorted(key for key, each in most.items() if power_at(each, times_s).any())
    found = {}
    for row in _rows(((cars > _WITHIN) & (cars > room + _WITHIN)).any(axis=1)):
        named = _name_chargers([key for key in drawing if wiring.weights_of(key)[row]])
        draw = f"{cars[row].max():.1f} {wiring.units[row]}"
        found[row] = f"{named} may draw {draw}, and cannot be turned down"
    return found


def _name_chargers(keys: Sequence[str]) -> str:
    more = f" and {len(keys) - _NAMED_CHARGERS} more" if keys[_NAMED_CHARGERS:] else ""
    return f"charger{'s' if keys[1:] else ''} {', '.join(keys[:_NAMED_CHARGERS])}{more}"


def _building_overloads(
    wiring: Wiring, site_state: SiteState, metered: Floats | None
) -> dict[int, str]:
    """The limits that the building passes by itself."""
    if metered is None:
        return {}
    of_caps = _load(wiring, caps.reserve_for_caps(site_state), np.array([site_state.now_s]))[:, 0]
    rows = _rows((metered > wiring.limits - of_caps + _WITHIN) & (metered > 0))
    return {row: f"the building alone draws {metered[row]:.1f} {wiring.units[row]}" for row in rows}


def _above_highest(budget: Budget, metered: Floats, highest: Floats) -> dict[int, str]:
    """The limits that the fallbacks would pass, as the building is above its stated highest."""
    wiring = budget.wiring
    if not (is_above := metered > highest + _WITHIN).any():
        return {}
    cars = np.sum([wiring.weights_of(key) * kw for key, kw in budget.fallbacks_kw.items()], axis=0)
    is_passed = is_above & (cars > _WITHIN) & (metered + cars > wiring.limits + _WITHIN)
    cause = "the building draws more of it than its max_kw, so an outage would overload it"
    return dict.fromkeys(_rows(is_passed), cause)


def _unsafe_in_outage(budget: Budget, state: PricingState) -> dict[int, str]:
    """The limits of the chargers that keep to their setpoints only while they can be reached."""
    wiring = budget.wiring
    keys = sorted(
        key
        for key, sent in state.setpoints.items()
        if sent.needs_watching and not sent.answer_problem
    )
    by_row = {
        row: [k for k in keys if wiring.weights_of(k)[row]] for row in range(len(wiring.names))
    }
    cause = "cannot hold a whole schedule and a fallback, and may draw too much in an outage"
    return {row: f"{_name_chargers(own)} {cause}" for row, own in by_row.items() if own}


def _blind_spots(wiring: Wiring, site_state: SiteState) -> dict[int, str]:
    """The breakers on which the building's meter would not show a jump in time."""
    site = site_state.site
    meter = site_state.meters.get("building")
    if site.building is None or meter is None or not (gaps_s := meter.belief.gaps_s()):
        return {}
    ratings = np.sum([wiring.weights_of(key) * kw for key, kw in site.ratings_kw.items()], axis=0)
    highest = wiring.building_weights * site.building.max_kw
    room = wiring.limits - ratings
    found = {}
    for row in _rows(highest[: len(wiring.names) - wiring.cap_count]):
        is_on_one_phase = wiring.units[row] == "A" and len(PHASES) * highest[row] > room[row]
        if meter.phases_kw is None and is_on_one_phase:
            found[row] = "the building's meter gives no phases"
        elif (gap_s := statistics.median(gaps_s)) > _MAX_GAP_S and highest[row] > room[row]:
            found[row] = f"the building's meter reports only every {gap_s:.0f} s"
    return found
