"""Keeps a charger's profiles in step with its setpoints."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

from ocpp.v16 import call

from wattfare.clock import DAY_S
from wattfare.schedule import Schedule
from wattfare_schemas.outbound import Setpoint
from wattfare_services.client.guard import Bucket
from wattfare_services.client.view import NoSite
from wattfare_services.gateway import profiles, values
from wattfare_services.gateway.link import OWN_TAG, Link
from wattfare_services.gateway.profiles import Form, Socket
from wattfare_services.gateway.transactions import Transaction
from wattfare_services.runtime.database import NotStored

logger = logging.getLogger(__name__)

# The answer, or None if the charger gave an error. Raises TimeoutError if it gave nothing.
Ask = Callable[[Any], Awaitable[Any]]

BOOT_WAIT_S = 3
_RETRY_S, _RETRY_REJECTED_S = 5, 300
_USUAL_PERIODS, _MOST_PERIODS = 6, 24
_USUAL_VOLTS = 230
_METER_EVERY_S = 60
_REGISTER = "Energy.Active.Import.Register"
_DEADBAND_A = 0.5
# Profiles are written to flash: five at once, and then one each half minute.
_WRITES_PER_S, _WRITES_AT_ONCE = 1 / 30, 5
_KEYS = [
    "SupportedFeatureProfiles",
    "ChargingScheduleAllowedChargingRateUnit",
    "ChargingScheduleMaxPeriods",
    "MeterValueSampleInterval",
    "MeterValuesSampledData",
]


@dataclass(slots=True)
class Installed:
    """What one connector has. `answered` is the last revision that was reported on."""

    fallback_kw: float | None = None
    in_service: bool = True
    transaction_id: int | None = None
    schedule: Schedule | None = None
    renew_s: int | None = None
    choice: str | None = None
    answered: int = -1
    retry_s: float = 0.0
    writes: Bucket = field(default_factory=lambda: Bucket(_WRITES_PER_S, _WRITES_AT_ONCE))


def _is_accepted(answer: Any) -> bool:
    return answer is not None and values.text(answer.status).lower() == "accepted"


class Steering:
    def __init__(self, link: Link, ask: Ask) -> None:
        self._link, self._ask = link, ask
        self._installed: dict[int, Installed] = {}
        self._form = self._default_form = Form("A", False, _USUAL_PERIODS)
        self._knows_unit = False

    async def run(self) -> None:
        """A charger that is called before its boot is answered may boot again and again."""
        link, set_up_for, announce_s = self._link, None, 0.0
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(BOOT_WAIT_S):
                while not link.boots or link.is_answering:
                    await link.wake.wait()
                    link.wake.clear()
        while True:
            link.wake.clear()
            try:
                state = (link.boots, link.shared.view.site.control.watch_only)
                if state != set_up_for:
                    await self._set_up(is_new=bool(link.boots))
                    set_up_for, announce_s = state, 0.0
                if time.time() > announce_s:
                    await link.shared.bus.publish([link.status(each) for each in link.connectors])
                    # Daily, so that the topic always holds what is known of the charger.
                    announce_s = time.time() + DAY_S
                dues_s = [] if state[1] else [await self._steer(each) for each in link.connectors]
                wait_s = min([announce_s, *filter(None, dues_s)]) - time.time()
            except (TimeoutError, NotStored, NoSite) as error:
                logger.warning(
                    "steering waits: %s", type(error).__name__, extra={"station": link.station.id}
                )
                wait_s = _RETRY_S
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(link.wake.wait(), max(wait_s, 0.01))

    async def _optional(self, request: Any) -> Any:
        """Some chargers ignore what they do not know."""
        with contextlib.suppress(TimeoutError):
            return await self._ask(request)
        return None

    async def _set_up(self, *, is_new: bool) -> None:
        link, station, transactions = self._link, self._link.station, self._link.shared.transactions
        answer = await self._optional(call.GetConfiguration(_KEYS))
        listed = (
            answer.configuration_key
            if answer and isinstance(answer.configuration_key, list)
            else []
        )
        said = {
            values.text(each.get("key")).lower(): values.text(each.get("value"), 1000)
            for each in listed
            if isinstance(each, dict)
        }
        features, units, periods, interval, sampled = (said.get(key.lower(), "") for key in _KEYS)
        unit = station.unit or (
            "A" if "current" in units.lower() or units == "A" else "W" if units else None
        )
        most = station.most_periods or min(
            max(values.whole(periods) or _USUAL_PERIODS, 1), _MOST_PERIODS
        )
        self._form = self._default_form = Form(unit or "A", station.relative, most)
        self._installed, self._knows_unit = {}, station.unit is not None
        link.learn(smart_charging="smartcharging" in features.lower() if features else None)
        if link.shared.view.site.control.watch_only:
            for connector in link.connectors if transactions.was_commanded(station.id) else ():
                for profile_id in profiles.profile_ids(connector):
                    await self._ask(call.ClearChargingProfile(id=profile_id))
            transactions.set_commanded(station.id, False)
            return
        # An old profile with a higher stack level would override ours. On a mere reconnection
        # nothing is cleared, since the car would draw freely until its profile is back.
        if is_new or not transactions.was_commanded(station.id):
            await self._optional(call.ClearChargingProfile())
        if not 0 < (values.whole(interval) or 0) <= _METER_EVERY_S:
            await self._optional(call.ChangeConfiguration(_KEYS[3], str(_METER_EVERY_S)))
        if _KEYS[4].lower() in said and _REGISTER not in sampled:
            await self._optional(
                call.ChangeConfiguration(_KEYS[4], f"{_REGISTER},{sampled}".strip(","))
            )
        transactions.set_commanded(station.id, True)

    def _socket(self, connector: int) -> Socket:
        site, key = self._link.shared.view.site, self._link.charger_id(connector)
        charger = next(each for each in site.chargers if each.id == key)
        return Socket(
            connector,
            charger.kw_per_a(site.volts or _USUAL_VOLTS),
            3 if len(charger.phases) == 3 else 1,
        )

    async def _steer(self, connector: int) -> float | None:
        """Returns when to look again, if that is before the next setpoint."""
        link, has = self._link, self._installed.setdefault(connector, Installed())
        setpoint = link.shared.view.charger(link.charger_id(connector)).setpoint
        if setpoint is None:
            return None
        transaction = link.shared.transactions.open_on(link.station.id, connector)
        if has.transaction_id != (transaction and transaction.id):
            if self._form.as_default and has.schedule is not None:
                has.fallback_kw = None
            has.transaction_id, has.schedule, has.renew_s = (
                transaction and transaction.id,
                None,
                None,
            )
            has.retry_s, has.writes = 0.0, Installed().writes
        promise = link.shared.view.promises.get(setpoint.session_id or "")
        if promise is not None and promise.choice != has.choice:
            # A driver's choice never waits for the rate limit.
            has.choice, has.writes = promise.choice, Installed().writes
        if has.in_service != setpoint.in_service:
            kind: Any = "Operative" if setpoint.in_service else "Inoperative"
            await self._optional(call.ChangeAvailability(connector, kind))
            has.in_service = setpoint.in_service
        if has.fallback_kw != setpoint.fallback_kw:
            await self._install_fallback(self._socket(connector), has, setpoint)
        if connector in link.to_start:
            link.to_start.discard(connector)
            if transaction is None and setpoint.in_service:
                await self._optional(call.RemoteStartTransaction(OWN_TAG, connector))
        if transaction is not None and setpoint.session_id == transaction.session_id:
            return await self._install_schedule(self._socket(connector), has, setpoint, transaction)
        if transaction is None and setpoint.session_id is None and has.answered < setpoint.revision:
            # A transaction's profile ends with it, so an idle connector has nothing more to take.
            await self._report(connector, has, setpoint, is_applied=True)
        return None

    async def _install_fallback(self, socket: Socket, has: Installed, setpoint: Setpoint) -> None:
        forms = self._default_form._replace(most_periods=1).and_others(knows_unit=self._knows_unit)
        is_installed = False
        for form in (each for each in forms if not each.as_default):
            content = profiles.fallback_profile(
                socket, form, setpoint.fallback_kw, int(time.time())
            )
            if is_installed := _is_accepted(
                await self._ask(call.SetChargingProfile(socket.connector, content))
            ):
                self._default_form = form
                if not self._link.about.profiles:
                    self._form = form._replace(most_periods=self._form.most_periods)
                break
        has.fallback_kw = setpoint.fallback_kw
        if self._form.as_default:
            has.schedule = None
        if is_installed != self._link.about.fallback_installed:
            self._link.learn(fallback_installed=is_installed)
            await self._link.shared.bus.publish(
                [self._link.status(each) for each in self._link.connectors]
            )

    async def _install_schedule(
        self, socket: Socket, has: Installed, setpoint: Setpoint, transaction: Transaction
    ) -> float | None:
        now_s, connector = int(time.time()), socket.connector
        if now_s < has.retry_s:
            if has.answered < setpoint.revision:
                await self._report(connector, has, setpoint, is_applied=False)
            return has.retry_s
        if has.schedule is not None and now_s < (has.renew_s or now_s + 1):
            wanted = profiles.wanted(setpoint, socket, self._form.unit, now_s)
            above_kw, below_kw = profiles.difference_kw(has.schedule, wanted)
            # Less than is wanted is safe for a while. More is, only where no limit is shared.
            is_unsafe = above_kw > 1e-6 and bool(self._link.shared.view.site.wiring.names)
            if not is_unsafe and max(above_kw, below_kw) < _DEADBAND_A * socket.kw_per_a:
                if has.answered < setpoint.revision:
                    await self._report(connector, has, setpoint, is_applied=True)
                return has.renew_s
            if not is_unsafe and (wait_s := has.writes.wait_s()):
                return min(time.time() + wait_s, has.renew_s or float("inf"))
        has.writes.wait_s()
        has.writes.take()
        try:
            is_applied = await self._write(socket, has, setpoint, transaction)
        except TimeoutError:
            has.schedule = None
            await self._report(connector, has, setpoint, is_applied=False)
            raise
        if not is_applied:
            # One that has taken a profile before may just be busy.
            has.schedule = None
            has.retry_s = now_s + (_RETRY_S if has.writes.wait_s() == 0 else _RETRY_REJECTED_S)
        if has.answered < setpoint.revision or has.retry_s:
            await self._report(connector, has, setpoint, is_applied=is_applied)
        if is_applied:
            has.retry_s = 0.0
        return has.renew_s if is_applied else has.retry_s

    async def _write(
        self, socket: Socket, has: Installed, setpoint: Setpoint, transaction: Transaction
    ) -> bool:
        for form in self._form.and_others(knows_unit=self._knows_unit):
            wanted = profiles.wanted(setpoint, socket, form.unit, int(time.time()))
            profile = profiles.transaction_profile(
                socket, form, wanted, transaction.id, int(transaction.started_s)
            )
            if _is_accepted(
                await self._ask(call.SetChargingProfile(socket.connector, profile.content))
            ):
                self._form, has.schedule, has.renew_s = form, profile.schedule, profile.renew_s
                self._link.learn(profiles=form.words())
                return True
        return False

    async def _report(
        self, connector: int, has: Installed, setpoint: Setpoint, *, is_applied: bool
    ) -> None:
        status = "schedule-accepted" if is_applied else "schedule-rejected"
        await self._link.shared.bus.publish(
            [self._link.status(connector, status, revision=setpoint.revision)]
        )
        has.answered = setpoint.revision
