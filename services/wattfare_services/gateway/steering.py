"""Keeps a charger's profiles in step with its setpoints."""

import asyncio
import contextlib
import logging
import math
import time
from dataclasses import dataclass, field
from typing import Any

from ocpp.v16 import call

from wattfare.clock import DAY_S
from wattfare.schedule import Schedule
from wattfare_schemas.outbound import Setpoint
from wattfare_services.client.guard import Bucket
from wattfare_services.client.view import NoSite, limit_at, now
from wattfare_services.gateway import profiles, values
from wattfare_services.gateway.forms import Form
from wattfare_services.gateway.link import OWN_TAG, Link
from wattfare_services.gateway.profiles import Socket
from wattfare_services.gateway.setup import USUAL_FORM, Ask, optional, set_up
from wattfare_services.gateway.transactions import Transaction
from wattfare_services.runtime.database import NotStored

logger = logging.getLogger(__name__)

BOOT_WAIT_S = 3
_RETRY_S, _RETRY_REJECTED_S = 5, 300
# One plan's setpoints do not all come at once. And a charger that does not answer has, within the
# longer time, been reported and planned for.
_SETTLE_S, _CUT_WITHIN_S = 0.1, 30
_USUAL_VOLTS = 230
_DEADBAND_A = 0.5
# Profiles are written to flash: five at once, and then one each half minute.
_WRITES_PER_S, _WRITES_AT_ONCE = 1 / 30, 5


@dataclass(slots=True)
class Installed:
    """What one connector has. `answered` is the last revision that was reported on."""

    fallback_kw: float | None = None
    fallback_due_s: float | None = None
    fallback_failures: int = 0
    fallback_behind_s: int = 0
    in_service: bool = True
    transaction_id: int | None = None
    schedule: Schedule | None = None
    renew_s: int | None = None
    choice: str | None = None
    answered: int = -1
    retry_s: float = 0.0
    waits_since_s: float | None = None
    writes: Bucket = field(default_factory=lambda: Bucket(_WRITES_PER_S, _WRITES_AT_ONCE))


def _is_accepted(answer: Any) -> bool:
    return answer is not None and values.text(answer.status).lower() == "accepted"


class Steering:
    def __init__(self, link: Link, ask: Ask) -> None:
        self._link, self._ask = link, ask
        self._installed: dict[int, Installed] = {}
        self._form = self._fallback_form = USUAL_FORM
        self._is_clock_wrong = False
        self._changes: list[Any] = []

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
                    form, self._changes = await set_up(link, self._ask)
                    self._take_form(form)
                    self._is_clock_wrong = False
                    set_up_for, announce_s = state, 0.0
                if time.time() > announce_s:
                    await link.shared.bus.publish([link.status(each) for each in link.connectors])
                    # Daily, so that the topic always holds what is known of the charger.
                    announce_s = time.time() + DAY_S
                dues_s = [] if state[1] else await self._look_after_all()
                wait_s = min([announce_s, *filter(None, dues_s)]) - time.time()
            except (TimeoutError, NotStored, NoSite) as error:
                logger.warning(
                    "steering waits: %s", type(error).__name__, extra={"station": link.station.id}
                )
                wait_s = _RETRY_S
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(link.wake.wait(), max(wait_s, 0.01))

    async def _look_after_all(self) -> list[float | None]:
        link = self._link
        if link.behind_s is None and not self._form.relative and not self._is_clock_wrong:
            # An Absolute profile means nothing to it. If it takes no other, it is sent those again.
            self._is_clock_wrong = True
            self._take_form(self._form._replace(relative=True))
        dues_s = [await self._steer(each) for each in link.connectors]
        if self._changes:
            await optional(self._ask, self._changes.pop(0))
            return [time.time()]
        return [*dues_s, *(has.fallback_due_s for has in self._installed.values())]

    def _take_form(self, form: Form) -> None:
        self._form = self._fallback_form = form
        self._installed = {}

    def _known(self) -> dict[str, bool]:
        station = self._link.station
        return {"knows_unit": station.unit is not None, "is_alone": len(station.connectors) == 1}

    def _socket(self, connector: int) -> Socket:
        site, key = self._link.shared.view.site, self._link.charger_id(connector)
        charger = next(each for each in site.chargers if each.id == key)
        return Socket(
            connector,
            charger.kw_per_a(site.volts or _USUAL_VOLTS),
            3 if len(charger.phases) == 3 else 1,
            bool(site.wiring.weights_of(key).any()),
            self._link.behind_s or 0,
        )

    async def _steer(self, connector: int) -> float | None:
        """Returns when to look again, if that is before the next setpoint."""
        link, has = self._link, self._installed.setdefault(connector, Installed())
        setpoint = link.shared.view.charger(link.charger_id(connector)).setpoint
        if setpoint is None:
            return None
        transaction = link.shared.transactions.open_on(link.station.id, connector)
        if has.transaction_id != (transaction and transaction.id):
            if self._form.is_lasting and has.schedule is not None:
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
            await optional(self._ask, call.ChangeAvailability(connector, kind))
            has.in_service = setpoint.in_service
        if (
            has.fallback_kw != setpoint.fallback_kw
            or time.time() >= (has.fallback_due_s or math.inf)
            or (link.behind_s or 0) > has.fallback_behind_s + profiles.FALLBACK_BACKDATE_S
        ):
            await self._install_fallback(self._socket(connector), has, setpoint)
        if connector in link.to_start:
            link.to_start.discard(connector)
            if transaction is None and setpoint.in_service:
                await optional(self._ask, call.RemoteStartTransaction(OWN_TAG, connector))
        if transaction is not None and setpoint.session_id == transaction.session_id:
            return await self._install_schedule(self._socket(connector), has, setpoint, transaction)
        if transaction is None and setpoint.session_id is None and has.answered < setpoint.revision:
            # A transaction's profile ends with it, so an idle connector has nothing more to take.
            await self._report(connector, has, setpoint, is_applied=True)
        return None

    async def _install_fallback(self, socket: Socket, has: Installed, setpoint: Setpoint) -> None:
        is_installed = False
        for form in self._fallback_form.for_fallbacks(**self._known()):
            now_s, connector_id = int(time.time()), form.connector_id(socket.connector)
            content = profiles.fallback_profile(socket, form, setpoint.fallback_kw, now_s)
            answer = await optional(self._ask, call.SetChargingProfile(connector_id, content))
            if answer is None:
                break
            if is_installed := _is_accepted(answer):
                self._fallback_form = form
                if not self._link.about.profiles:
                    own = self._form
                    self._form = form._replace(most_periods=own.most_periods, place=own.place)
                break
        has.fallback_kw, has.fallback_behind_s = setpoint.fallback_kw, socket.behind_s
        # It may only have been busy. One that never takes any is asked ever less often.
        has.fallback_failures = 0 if is_installed else min(has.fallback_failures + 1, 6)
        wait_s = _RETRY_S * 6 ** (has.fallback_failures - 1)
        has.fallback_due_s = None if is_installed else time.time() + wait_s
        if self._form.is_lasting:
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
            wanted = profiles.wanted(setpoint, socket, self._form, now_s)
            above_kw, below_kw = profiles.difference_kw(has.schedule, wanted)
            # Less than is wanted is safe for a while. More is, only where no limit is shared.
            is_unsafe = above_kw > 1e-6 and socket.is_shared
            if not is_unsafe and max(above_kw, below_kw) < _DEADBAND_A * socket.kw_per_a:
                has.waits_since_s = None
                if has.answered < setpoint.revision:
                    await self._report(connector, has, setpoint, is_applied=True)
                return has.renew_s
            if not is_unsafe and (wait_s := has.writes.wait_s()):
                return min(time.time() + wait_s, has.renew_s or math.inf)
        if socket.is_shared and self._must_wait(socket, has, setpoint, transaction):
            return time.time() + _SETTLE_S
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

    def _must_wait(
        self, socket: Socket, has: Installed, setpoint: Setpoint, transaction: Transaction
    ) -> bool:
        """A raise waits for the cuts that make room for it."""
        holdings, key, now_s = self._link.shared.holdings, setpoint.charger_id, time.time()
        held = holdings.of(key, transaction.session_id) or [(int(now_s), setpoint.fallback_kw)]
        if (limit_kw := limit_at(setpoint, now())) > held[0][1] + _DEADBAND_A * socket.kw_per_a:
            has.waits_since_s = has.waits_since_s or now_s
            waited_s = now_s - has.waits_since_s
            if waited_s < _SETTLE_S or (waited_s < _CUT_WITHIN_S and holdings.awaits_cut(key)):
                holdings.note(key, transaction.session_id, held)
                return True
            held = [(int(now_s), limit_kw)]
        holdings.note(key, transaction.session_id, held)
        has.waits_since_s = None
        return False

    async def _write(
        self, socket: Socket, has: Installed, setpoint: Setpoint, transaction: Transaction
    ) -> bool:
        for form in self._form.for_schedules(**self._known()):
            wanted = profiles.wanted(setpoint, socket, form, int(time.time()))
            profile = profiles.transaction_profile(
                socket, form, wanted, transaction.id, int(transaction.started_s)
            )
            request = call.SetChargingProfile(form.connector_id(socket.connector), profile.content)
            if _is_accepted(await self._ask(request)):
                self._form, has.schedule, has.renew_s = form, profile.schedule, profile.renew_s
                self._fallback_form = form if form.is_lasting else self._fallback_form
                self._link.learn(profiles=form.words())
                self._link.shared.holdings.note(setpoint.charger_id, transaction.session_id, wanted)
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
