"""Answers a station's calls about limits: those of a car, and those that others have set."""

import math
import time
from typing import Any

from ocpp.v201 import call_result

from wattfare.clock import DAY_S
from wattfare_services.gateway.core.driver_requests import DriverRequests
from wattfare_services.gateway.core.limit_checks import check_car_schedule
from wattfare_services.gateway.core.messages import CarNeeds
from wattfare_services.gateway.core.outside_limits import OutsideLimits
from wattfare_services.gateway.core.profiles import StatedSchedule
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.ocppj import values
from wattfare_services.gateway.ocppj.messages import CommonMessages, handles
from wattfare_services.gateway.ocppj.schedules import read_schedule

OUTSIDE_PURPOSE = "ChargingStationExternalConstraints"
_SOURCES = ("EMS", "SO", "CSO")
_PHASES = {"ac_single_phase": 1, "ac_two_phase": 2, "ac_three_phase": 3}
_RECURS_S = {"daily": DAY_S, "weekly": 7 * DAY_S}


def _source(given: Any) -> str:
    return source if (source := values.text(given).upper()) in _SOURCES else "Other"


def _positive(fields: dict[str, Any], name: str) -> float | None:
    found = values.number(fields.get(name))
    return found if found is not None and 0 < found < 1e9 else None


def _dc_energy_wh(dc: dict[str, Any]) -> float | None:
    """What a car on DC asks for, or else what its battery lacks."""
    charged = values.number(dc.get("state_of_charge"))
    lacking = 0 if charged is None else max((_positive(dc, "full_soc") or 100) - charged, 0) / 100
    return _positive(dc, "energy_amount") or (_positive(dc, "ev_energy_capacity") or 0) * lacking


class SmartChargingMessages(CommonMessages):
    """The handlers of these calls."""

    def __init__(self, connection: StationConnection) -> None:
        super().__init__(connection)
        self.outside_limits = OutsideLimits(connection)
        self._reported: dict[tuple[str, int], list[StatedSchedule]] = {}
        self._is_limit_unknown = False

    @handles("NotifyEVChargingNeeds")
    async def _on_needs(self, **fields: Any) -> call_result.NotifyEVChargingNeeds:
        connector = self._connector(fields.get("evse_id"))
        if connector not in self._connection.connectors:
            return call_result.NotifyEVChargingNeeds("Rejected")
        said = values.part(fields, "charging_needs")
        ac = values.part(said, "ac_charging_parameters")
        dc = values.part(said, "dc_charging_parameters")
        dc_w = (_positive(dc, "ev_max_current") or 0) * (_positive(dc, "ev_max_voltage") or 0)
        needs = CarNeeds(
            energy_wh=_positive(ac, "energy_amount") or _dc_energy_wh(dc),
            departure_at=values.any_moment(said.get("departure_time"), self._connection.zone),
            max_periods=int(_positive(fields, "max_schedule_tuples") or 0) or None,
            phases=_PHASES.get(values.text(said.get("requested_energy_transfer")).lower()),
            min_a=_positive(ac, "ev_min_current"),
            max_a=_positive(ac, "ev_max_current"),
            max_kw=(_positive(dc, "ev_max_power") or dc_w) / 1000 or None,
        )
        is_taken = await DriverRequests(self._connection).take_needs(connector, needs)
        if self._connection.context.view.site.control.watch_only:
            # The other answers promise a schedule, for which the car would wait.
            return call_result.NotifyEVChargingNeeds("Rejected")
        return call_result.NotifyEVChargingNeeds("Accepted" if is_taken else "Processing")

    @handles("NotifyEVChargingSchedule")
    async def _on_car_schedule(self, **fields: Any) -> call_result.NotifyEVChargingSchedule:
        connection = self._connection
        connector = self._connector(fields.get("evse_id"))
        own = read_schedule(
            fields.get("charging_schedule"), connection.zone, fields.get("time_base")
        )
        is_known = connector in connection.connectors
        fits = own is not None and is_known and check_car_schedule(connection, connector, own)
        return call_result.NotifyEVChargingSchedule("Accepted" if fits else "Rejected")

    def _schedules(self, listed: Any) -> list[StatedSchedule]:
        found = (read_schedule(each, self._connection.zone) for each in values.objects(listed)[:3])
        return list(filter(None, found))

    @handles("NotifyChargingLimit")
    async def _on_limit(self, **fields: Any) -> call_result.NotifyChargingLimit:
        source = _source(values.part(fields, "charging_limit").get("charging_limit_source"))
        evse = values.whole(fields.get("evse_id")) or 0
        if schedules := self._schedules(fields.get("charging_schedule")):
            await self.outside_limits.set(source, evse, schedules, is_listed=False)
        else:
            self._is_limit_unknown = True
        # If its profiles have the limit, they will also show that it has ended during an outage.
        self._connection.wants_limits = True
        return call_result.NotifyChargingLimit()

    @handles("ClearedChargingLimit")
    async def _on_limit_cleared(self, **fields: Any) -> call_result.ClearedChargingLimit:
        source = _source(fields.get("charging_limit_source"))
        await self.outside_limits.clear(source, values.whole(fields.get("evse_id")) or 0)
        return call_result.ClearedChargingLimit()

    @handles("ReportChargingProfiles")
    async def _on_profiles(self, **fields: Any) -> call_result.ReportChargingProfiles:
        place = (
            _source(fields.get("charging_limit_source")),
            values.whole(fields.get("evse_id")) or 0,
        )
        for profile in values.objects(fields.get("charging_profile")):
            if profile.get("charging_profile_purpose") == OUTSIDE_PURPOSE:
                self._reported.setdefault(place, []).extend(self._read_profile(profile))
        if fields.get("tbc") is not True:
            await self.finish_report()
        return call_result.ReportChargingProfiles()

    def _read_profile(self, profile: dict[str, Any]) -> list[StatedSchedule]:
        zone = self._connection.zone
        since, until = (values.any_moment(profile.get(k), zone) for k in ("valid_from", "valid_to"))
        valid_s = since.timestamp() if since else 0, until.timestamp() if until else math.inf
        schedules = self._schedules(profile.get("charging_schedule"))
        return [turn._replace(valid_s=valid_s) for s in schedules for turn in _turns(profile, s)]

    async def finish_report(self, *, has_answered: bool = True) -> None:
        """Make the outside limits those that the station has just reported, which may be none."""
        reported = self._reported
        self._reported = {}
        for place, schedules in reported.items():
            await self.outside_limits.set(*place, schedules, is_listed=True)
        if has_answered:
            await self.outside_limits.keep_only([self.outside_limits.key(*p) for p in reported])
        if self._is_limit_unknown and not reported:
            message = (
                f"station {self._connection.station.id} has a limit from outside, and does not "
                "say how high. Its cars may get less than is planned"
            )
            await self._connection.tell_operator("outside-limit-unknown", message)
        self._is_limit_unknown = False


def _turns(profile: dict[str, Any], schedule: StatedSchedule) -> list[StatedSchedule]:
    """A profile's schedule, or this turn and the next of one that recurs. Reports come daily."""
    if (every_s := _RECURS_S.get(values.text(profile.get("recurrency_kind")).lower())) is None:
        return [schedule]
    start_s = schedule.start_s + max(int(time.time()) - schedule.start_s, 0) // every_s * every_s
    duration_s = min(schedule.duration_s or every_s, every_s)
    return [schedule._replace(start_s=start_s + s, duration_s=duration_s) for s in (0, every_s)]
