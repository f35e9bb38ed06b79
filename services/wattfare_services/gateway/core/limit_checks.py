"""Checks limits against what a station and a car say that they will do."""

import contextlib
import time

import numpy as np

from wattfare.clock import to_seconds
from wattfare.schedule import Schedule, lowest, max_power_kw, power_at
from wattfare.site.wiring import USUAL_MIN_A
from wattfare_schemas.inbound import LimitTest
from wattfare_schemas.schedules import limit_at, setpoint_schedule
from wattfare_schemas.stations import LimitTestResult, TestOutcome
from wattfare_services.client.times import now
from wattfare_services.gateway.core.profile_writer import ProfileWriter
from wattfare_services.gateway.core.profiles import Connector, StatedSchedule, profile_ids
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.core.transactions import Transaction

# Clocks differ, so a change of the limit may show this much sooner or later.
_SLACK_S = 60
_READ_FOR_S = 60


def _highest_near_kw(schedule: Schedule, time_s: int) -> float:
    edges_s = np.array([time_s - _SLACK_S, time_s + _SLACK_S])
    return float(max_power_kw(schedule, edges_s)[0])


def check_car_schedule(connection: StationConnection, number: int, own: StatedSchedule) -> bool:
    """Whether a car's own schedule keeps to its setpoint. If not, the car is sent that again."""
    setpoint = connection.context.view.charger(connection.charger_id(number)).setpoint
    if setpoint is None or setpoint.session_id is None or setpoint.watch_only:
        return True
    connector = connection.describe_connector(number, connection.open_transaction(number))
    now_s = int(time.time())
    allowed = setpoint_schedule(setpoint, now_s)
    # What follows the expiry will have been replaced by then.
    until_s = min(to_seconds(setpoint.expires_at), own.end_s or 2**62)
    times_s = np.arange(now_s, until_s, _SLACK_S)
    fits = all(
        power_kw < _highest_near_kw(allowed, int(time_s)) + connector.deadband_kw
        for time_s, power_kw in zip(times_s, power_at(own.in_kw(connector), times_s), strict=True)
    )
    if not fits:
        connection.wants_profile.add(number)
    return fits


async def _read_limit_kw(writer: ProfileWriter, connector: Connector) -> float | None:
    """The limit that holds now, by the station's composite schedule."""
    with contextlib.suppress(TimeoutError):
        if composite := await writer.adapter.read_composite(connector.number, _READ_FOR_S):
            return composite.in_kw(connector)[0][1]
    return None


async def is_overridden(writer: ProfileWriter, connector: Connector, schedule: Schedule) -> bool:
    """Whether a station allows more than the schedule that it accepted. The operator is told."""
    read_kw = await _read_limit_kw(writer, connector)
    limit_kw = _highest_near_kw(schedule, int(time.time()))
    if read_kw is not None and read_kw > limit_kw + 2 * connector.deadband_kw:
        message = (
            f"the charger accepted a limit of {limit_kw:.1f} kW, but says that it allows "
            f"{read_kw:.1f} kW. Another profile may override it"
        )
        await writer.connection.tell_operator("profile-not-applied", message, connector.number)
        return True
    return False


def _test_limit_kw(connector: Connector, present_kw: float, *, has_car: bool) -> float:
    """A limit that differs from the present one, but never gives a car more or pauses it.

    Under a shared limit, an idle charger has nothing to spare for a car that comes meanwhile.
    """
    low_kw = USUAL_MIN_A * connector.kw_per_a
    if has_car:
        return min(low_kw, present_kw)
    if connector.is_shared:
        return 0.0
    return low_kw + 2 * connector.kw_per_a * (abs(present_kw - low_kw) < connector.kw_per_a)


async def _write_test(
    writer: ProfileWriter, connector: Connector, limit_kw: float, transaction: Transaction | None
) -> bool:
    if transaction is None:
        return await writer.write_fallback(connector, limit_kw)
    now_s = int(time.time())
    schedule = [(now_s, limit_kw)]
    connection = writer.connection
    setpoint = connection.context.view.charger(connection.charger_id(connector.number)).setpoint
    if setpoint is not None and connector.is_shared:
        # If the connection ends now, this stays.
        schedule = lowest([schedule, setpoint_schedule(setpoint, now_s)], now_s)
    return await writer.write_schedule(connector, schedule, transaction) is not None


async def run_test(writer: ProfileWriter, number: int, test: LimitTest) -> None:
    """Set a limit, read it back, and report that. The caller puts the real limit back.

    A site that only watches has none, so there the test's profile is cleared.
    """
    connection = writer.connection
    context = connection.context
    transaction = connection.open_transaction(number)
    connector = connection.describe_connector(number, transaction)
    present_kw = 0.0
    if (setpoint := context.view.charger(test.charger_id).setpoint) is not None:
        present_kw = limit_at(setpoint, now()) if transaction else setpoint.fallback_kw
    limit_kw = _test_limit_kw(connector, present_kw, has_car=transaction is not None)
    is_watching = context.view.site.control.watch_only
    # If the test is cut short, this has its profile cleared at the next connection.
    context.transactions.set_controlled(connection.station.id, True)
    read_kw = None
    outcome: TestOutcome = "no-answer"
    with contextlib.suppress(TimeoutError):
        if not await _write_test(writer, connector, limit_kw, transaction):
            outcome = "rejected"
        elif (read_kw := await _read_limit_kw(writer, connector)) is None:
            outcome = "unread"
        else:
            outcome = "passed" if abs(read_kw - limit_kw) < connector.deadband_kw else "differs"
    said = {"test_id": test.id, "charger_id": test.charger_id}
    result = LimitTestResult(
        **said, tested_at=now(), outcome=outcome, set_kw=round(limit_kw, 3), read_kw=read_kw
    )
    context.reports.note_test(connection.station.id, result)
    if is_watching:
        for profile_id in profile_ids(number):
            await writer.adapter.clear_profile(profile_id)
        context.transactions.set_controlled(connection.station.id, False)
