"""The one budget of a site's limits: the most that each physical connector can draw.

Plans, fallbacks, the order of cuts and raises, and the alerts of risks all rest on it. Its power is
that of the setpoints, which for a car on fewer phases is more than the car takes.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from wattfare.fields import HORIZON_S, Floats, Ints
from wattfare.optimization.situation import Reservation
from wattfare.schedule import (
    ROUNDING_KW,
    Schedule,
    change_times_s,
    envelope,
    from_changes,
    power_at,
    schedule_from,
)
from wattfare.site.wiring import cap_key
from wattfare_services.pricing import caps
from wattfare_services.pricing.building import BuildingOutlook, expect_building
from wattfare_services.pricing.state import PricingState
from wattfare_services.state.site import SiteState


class Budget:
    """What takes of the limits at one moment. It reads the state and never changes it."""

    def __init__(self, state: PricingState, site_state: SiteState) -> None:
        self._state = state
        self._site_state = site_state
        self._site = site_state.planned_site
        self._now_s = site_state.now_s
        self.wiring = self._site.wiring

    def most(self, charger_id: str) -> Schedule:
        """The most that a charger can draw from now on, if it hears nothing more."""
        site_state = self._site_state
        charger = site_state.known_charger(charger_id)
        if charger_id in self._state.overdraws:
            meter = site_state.charger_meters.get(charger_id)
            return [(self._now_s, max(charger.rating_kw, meter.shown_kw if meter else 0.0))]
        if (sent := self._state.setpoints.get(charger_id)) is None:
            # What a charger does once its setpoint has been removed is not known.
            return [(self._now_s, charger.rating_kw if charger_id in site_state.removed else 0.0)]
        if sent.is_unknown:
            return [(self._now_s, charger.rating_kw)]
        if sent.is_trusted:
            return schedule_from(sent.schedule, self._now_s)
        parts = [sent.schedule, sent.earlier or [], sent.held or []]
        if sent.next_car is None:
            is_unattended = sent.problem == "offline" and not sent.session_id
            parts.append([(self._now_s, sent.fallback_kw if is_unattended else 0.0)])
        elif sent.problem or charger.session_id is None:
            parts.append(sent.next_car)
        return envelope(parts, self._now_s)

    @cached_property
    def building(self) -> BuildingOutlook | None:
        """What to expect of the building, if the site has one."""
        settings = self._site.building
        return expect_building(self._state, self._site_state, settings) if settings else None

    @cached_property
    def outside(self) -> list[Reservation]:
        """What the building and the caps take of the limits."""
        of_caps = caps.reserve_for_caps(self._site_state) if self._site_state.cap_scopes else []
        return [*(self.building.reserved if self.building else ()), *of_caps]

    @cached_property
    def uncontrolled(self) -> dict[str, Schedule]:
        """The chargers that no setpoint can be counted on to turn down, each with its most."""
        state = self._state
        keys = [key for key, sent in state.setpoints.items() if sent.problem]
        keys += [key for key in self._site_state.removed if key not in state.setpoints]
        keys += state.overdraws
        known = self._site_state.chargers.keys() | self._site_state.removed.keys() if keys else ()
        return {key: self.most(key) for key in keys if key in known}

    @cached_property
    def removed_schedules(self) -> dict[str, Schedule]:
        """What each removed charger is told: its car's last schedule, as far as that still fits."""
        found: dict[str, Schedule] = {}
        for key, charger in self._site_state.removed.items():
            if charger.reports_limits and (sent := self._state.setpoints.get(key)) is not None:
                has_car = charger.closed_session_id is not None
                others = [each for each in (self.uncontrolled | found).items() if each[0] != key]
                min_kw = self.wiring.min_kw.get(key, 0.0)
                found[key] = self.fit(key, sent.planned if has_car else [], others, min_kw)
        return found

    @cached_property
    def unplanned(self) -> dict[str, Schedule]:
        """The chargers that no plan may move, each with the power to keep free for it."""
        chargers = self._site_state.chargers
        found = {key: [(self._now_s, 0.0)] for key, each in chargers.items() if not each.in_service}
        found |= self.uncontrolled
        for key, schedule in self.removed_schedules.items():
            found[key] = envelope([schedule, found.get(key, [])], self._now_s)
        return found

    @cached_property
    def fallbacks_kw(self) -> dict[str, float]:
        """Each charger's limit once its setpoint has expired.

        An outage may last, so these keep every cap of the next two days. Where an uncontrolled
        charger ends up above its share, the others share what the uncontrolled ones leave.
        """
        site = self._site
        caps_kw = caps.lowest_caps_kw(self._site_state, self._now_s + HORIZON_S)
        taken_kw = {cap_key(s): max(site.cap_ceiling_kw - kw, 0.0) for s, kw in caps_kw.items()}
        shares_kw = site.share_fallbacks_kw(taken_kw) if taken_kw else site.fallbacks_kw
        last_kw = {key: schedule[-1][1] for key, schedule in self.uncontrolled.items()}
        is_over = any(kw > shares_kw.get(key, 0.0) + ROUNDING_KW for key, kw in last_kw.items())
        if not (is_over and self.wiring.has_limits):
            return shares_kw
        own_kw = {
            key: self._lowered(key, shares_kw.get(key, 0.0), kw) for key, kw in last_kw.items()
        }
        return own_kw | site.share_fallbacks_kw(taken_kw | last_kw)

    def _lowered(self, charger_id: str, share_kw: float, held_kw: float) -> float:
        limit_kw = min(share_kw, held_kw)
        return limit_kw if limit_kw >= self.wiring.min_kw.get(charger_id, 0.0) else 0.0

    def _spare(self, beside: Iterable[tuple[str, Schedule]], times_s: Ints) -> Floats:
        """What the outside and some chargers leave of each limit, from each of the times on."""
        spare = np.repeat(self.wiring.limits[:, None], len(times_s), axis=1)
        for key, schedule in (*self.outside, *beside):
            spare -= np.outer(self.wiring.weights_of(key), power_at(schedule, times_s))
        return np.maximum(spare, 0.0)

    def _times_s(self, schedules: Iterable[Schedule]) -> Ints:
        return change_times_s([*schedules, *(each.schedule for each in self.outside)], self._now_s)

    def fit(
        self,
        charger_id: str,
        schedule: Schedule,
        beside: Sequence[tuple[str, Schedule]],
        min_kw: float,
    ) -> Schedule:
        """Lower a charger's schedule to what the limits leave beside some other chargers."""
        times_s = self._times_s([schedule, *(each for _, each in beside)])
        weights = self.wiring.weights_of(charger_id)
        spare = self._spare(beside, times_s)[weights > 0] / weights[weights > 0, None]
        room_kw = np.floor(spare.min(axis=0, initial=math.inf) * 1e6 + 0.01) / 1e6
        power_kw = np.minimum(power_at(schedule, times_s), room_kw)
        return from_changes(times_s, np.where(power_kw >= min_kw - 1e-6, power_kw, 0.0))

    def hold_back(
        self, wanted: Mapping[str, Schedule], changed: Iterable[str]
    ) -> dict[str, Schedule]:
        """Find the raises that must wait for other chargers' cuts, and what can be given for now.

        `wanted` has every charger's schedule, and `changed` names those that are to be sent theirs.
        So whichever setpoints arrive, and whenever the connections end, the limits hold.

        Example: under 10 kW, A holds 6.6 kW and is to have 3.4, so that B can have 6.6. B stays at
        zero until A has answered. If A was to have 6.6 kW only until noon, B has all from noon on.
        """
        sent = self._state.setpoints
        most = {k: self.most(k) for k in wanted if k in sent and not sent[k].is_trusted}
        if not most:
            return {}
        # The plan has left room for the uncontrolled ones, which may also take up a raise.
        planned = dict(wanted)
        for key, schedule in self.uncontrolled.items():
            planned[key] = envelope([schedule, wanted.get(key, [])], self._now_s)
        times_s = self._times_s([*wanted.values(), *most.values(), *self.uncontrolled.values()])
        lack = np.zeros((len(self.wiring.limits), len(times_s)))
        for key, schedule in most.items():
            excess_kw = power_at(schedule, times_s) - power_at(planned[key], times_s)
            lack += np.outer(
                self.wiring.weights_of(key), np.where(excess_kw > ROUNDING_KW, excess_kw, 0)
            )
        if lack.any():
            lack -= self._spare(planned.items(), times_s)
        found = {}
        for key in changed:
            weights = self.wiring.weights_of(key)
            is_full = (lack[weights > 0] > ROUNDING_KW).any(axis=0)
            if is_full.any():
                wanted_kw = power_at(wanted[key], times_s)
                held_kw = np.minimum(power_at(self.most(key), times_s), wanted_kw)
                waits = is_full & (wanted_kw > held_kw + ROUNDING_KW)
                if waits.any():
                    lack -= np.outer(weights, np.where(waits, wanted_kw - held_kw, 0.0))
                    found[key] = from_changes(times_s, np.where(waits, held_kw, wanted_kw))
        return found
