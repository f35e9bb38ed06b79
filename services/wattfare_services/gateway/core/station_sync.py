"""Sets a station up when it connects, and keeps its connectors in step with their setpoints."""

import asyncio
import contextlib
import logging
import time

from wattfare.clock import DAY_S
from wattfare_schemas.schedules import to_held_limits
from wattfare_services.client.site_view import NoSite
from wattfare_services.gateway.core import limit_checks
from wattfare_services.gateway.core.availability import ConnectorAvailability
from wattfare_services.gateway.core.connector_sync import ConnectorSync
from wattfare_services.gateway.core.cost_display import CostDisplay
from wattfare_services.gateway.core.default_profile import RETRY_S, DefaultProfile
from wattfare_services.gateway.core.formats import ProfileFormat, first_format
from wattfare_services.gateway.core.profile_writer import ProfileWriter
from wattfare_services.gateway.core.profiles import profile_ids
from wattfare_services.gateway.core.protocol import Adapter
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.core.transactions import Transaction
from wattfare_services.runtime.bus import NotStored

logger = logging.getLogger(__name__)

BOOT_WAIT_S = 3
_CHECKED_BELOW_SHARE = 0.8


class StationSync:
    """Sends all of the gateway's commands to one station, one at a time."""

    def __init__(self, connection: StationConnection, adapter: Adapter) -> None:
        self._connection = connection
        self._adapter = adapter
        self._has_asked_states = False
        self._is_clock_wrong = False
        self._is_checked = False
        self._asked_since_s: dict[int, float] = {}
        self._costs = CostDisplay(connection, adapter, is_on=False)
        self._start_afresh(ProfileFormat())

    def _start_afresh(self, profile_format: ProfileFormat) -> None:
        self._writer = ProfileWriter(
            self._connection, self._adapter, profile_format, profile_format
        )
        self._connectors: dict[int, ConnectorSync] = {}
        self._zeroed: set[int] = set()

    async def run(self) -> None:
        """Work until cancelled, waking whenever the station or its setpoints have news."""
        connection = self._connection
        await self._wait_for_boot()
        set_up_for = None
        announce_s = 0.0
        while True:
            connection.wake.clear()
            try:
                is_watching = connection.context.view.site.control.watch_only
                if (state := (connection.boots, is_watching)) != set_up_for:
                    await self._set_up(is_watching=is_watching)
                    set_up_for = state
                    announce_s = 0.0
                if time.time() > announce_s:
                    await connection.publish_status()
                    # Daily, so that the topic always holds what is known of the station.
                    announce_s = time.time() + DAY_S
                    connection.wants_limits = True
                await self._run_tests()
                dues_s = [] if is_watching else await self._update_connectors()
                # The rest can wait and limits cannot, so only one more call is made in each round.
                if await self._ask_next() or (not is_watching and await self._command_next()):
                    dues_s = [time.time()]
                dues_s.append(self._costs.due_s)
                wait_s = min([announce_s, *filter(None, dues_s)]) - time.time()
            except (TimeoutError, NotStored, NoSite) as error:
                extra = {"station": connection.station.id}
                logger.warning("commands wait: %s", type(error).__name__, extra=extra)
                wait_s = RETRY_S
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(connection.wake.wait(), max(wait_s, 0.01))

    async def _wait_for_boot(self) -> None:
        """A station that is called before its boot is answered may boot again and again."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(BOOT_WAIT_S):
                while not self._connection.boots or self._connection.is_answering:
                    await self._connection.wake.wait()
                    self._connection.wake.clear()

    async def _set_up(self, *, is_watching: bool) -> None:
        """Learn what the station takes, and clear the profiles that should not be there."""
        connection = self._connection
        store = connection.context.transactions
        capabilities = await self._adapter.read_capabilities()
        connection.learn(smart_charging=capabilities.smart_charging)
        connection.context.reports.note(connection.station.id, supports=capabilities.in_words())
        shows_cost = capabilities.shows_cost is not False and not is_watching
        self._costs = CostDisplay(connection, self._adapter, is_on=shows_cost)
        was_controlled = store.is_controlled(connection.station.id)
        is_idle = not any(map(connection.open_transaction, connection.steered))
        if is_watching:
            for connector in connection.connectors if was_controlled else ():
                for profile_id in profile_ids(connector):
                    await self._adapter.clear_profile(profile_id)
        elif not was_controlled or (connection.boots and is_idle):
            # An old profile with a higher stack level would override ours. But a car would draw
            # freely until its profile is back, so after the first time only an idle station's
            # boot clears them.
            with contextlib.suppress(TimeoutError):
                await self._adapter.clear_overriding_profiles()
        if was_controlled == is_watching:
            store.set_controlled(connection.station.id, not is_watching)
        self._has_asked_states = False
        self._is_clock_wrong = False
        if not is_watching:
            await self._allow_pauses()
        described = (connection.describe_connector(each, None) for each in connection.steered)
        has_dc = any(each.is_direct_current for each in described)
        self._start_afresh(first_format(connection.station, capabilities, prefers_watts=has_dc))

    async def _allow_pauses(self) -> None:
        connection = self._connection
        connection.pausing = await self._adapter.allow_pauses()
        if not all(connection.pausing):
            message = (
                "the station starts or stops its transactions with the flow of energy, so it is "
                "left its minimum current. Take EnergyTransfer off its TxStartPoint and TxStopPoint"
            )
            await connection.tell_operator("cannot-pause", message)

    async def _ask_for_states(self) -> None:
        """A station that reconnects need not say that it is still faulted, or unavailable."""
        connection = self._connection
        self._has_asked_states = True
        connection.will_not_report = True
        with contextlib.suppress(TimeoutError):
            connection.will_not_report = not await self._adapter.request_states()

    async def _update_connectors(self) -> list[float | None]:
        """Bring every connector up to date, and return the times at which to look again."""
        connection = self._connection
        has_tried_relative = self._writer.schedule_format.relative or self._is_clock_wrong
        if connection.clock.behind_s is None and not has_tried_relative:
            # An absolute profile means nothing to it. If it takes no other, it gets those again.
            self._is_clock_wrong = True
            self._start_afresh(self._writer.schedule_format._replace(relative=True))
        dues_s = []
        for number, key in sorted(connection.steered.items()):
            if (connector := self._connectors.get(number)) is None or connector.charger_id != key:
                connector = self._take_connector(number, key)
            dues_s += [await connector.update(), connector.default.due_s]
            if connection.commanded[number] != key and connector.answer:
                await self._end_former_name(number, key)
        # Nothing is kept free for one that is no charger any more, and a boot may clear its zero.
        for number in connection.commanded.keys() - connection.steered.keys() - self._zeroed:
            self._zeroed.add(number)
            await self._writer.write_zero(connection.describe_connector(number, None))
        return dues_s

    async def _end_former_name(self, number: int, charger_id: str) -> None:
        """Say that nothing is held under a connector's old name, now that its new one counts."""
        connection = self._connection
        if (former := connection.removed.get(number)) is not None:
            zero = [(int(time.time()), 0.0)]
            said = {"charger_id": former, "holds": to_held_limits(zero, zero)}
            await connection.context.bus.publish(
                [connection.status(number, "schedule-accepted", **said)]
            )
        self._name_connector(number, charger_id)

    def _name_connector(self, number: int, charger_id: str) -> None:
        connection = self._connection
        connection.context.transactions.set_commanded(connection.station.id, number, charger_id)
        connection.commanded[number] = charger_id

    def _take_connector(self, number: int, charger_id: str) -> ConnectorSync:
        connection = self._connection
        self._zeroed.discard(number)
        if number not in connection.commanded:
            self._name_connector(number, charger_id)
        availability = ConnectorAvailability(connection, self._adapter, number)
        parts = availability, DefaultProfile(self._writer, number)
        self._connectors[number] = ConnectorSync(
            connection, self._writer, number, charger_id, *parts
        )
        return self._connectors[number]

    async def _run_tests(self) -> None:
        while self._connection.tests:
            number, test = self._connection.tests.popitem()
            if (connector := self._connectors.get(number)) is not None:
                connector.forget_profiles()
            await limit_checks.run_test(self._writer, number, test)

    async def _ask_next(self) -> bool:
        """Ask one question that changes nothing at the station, and return False if none is due."""
        connection = self._connection
        with contextlib.suppress(TimeoutError):
            if transaction := self._doubted_transaction():
                if await self._adapter.is_running(transaction):
                    connection.note_active(transaction.connector)
            elif connection.wants_reading:
                await self._adapter.request_reading(connection.wants_reading.pop())
            elif connection.wants_limits:
                connection.wants_limits = False
                await self._adapter.request_outside_limits()
            else:
                return False
        return True

    def _doubted_transaction(self) -> Transaction | None:
        """An open transaction whose connector seems idle, if that has not been asked about."""
        for number, since_s in self._connection.idle_since_s.items():
            if self._asked_since_s.get(number) != since_s:
                self._asked_since_s[number] = since_s
                if transaction := self._connection.open_transaction(number):
                    return transaction
        return None

    async def _command_next(self) -> bool:
        """Send one command that is no limit, and return False if none is due."""
        if not self._has_asked_states:
            await self._ask_for_states()
            return True
        return (
            await self._adapter.send_setting()
            or await self._costs.send_next()
            or await self._check_first_limit()
        )

    async def _check_first_limit(self) -> bool:
        """Read back the first schedule that holds a car well below its charger's rating."""
        connection = self._connection
        for number, each in self._connectors.items() if not self._is_checked else ():
            rating_kw = connection.context.view.rating_kw(connection.charger_id(number)) or 0
            if each.schedule and each.schedule[0][1] < _CHECKED_BELOW_SHARE * rating_kw:
                self._is_checked = True
                connector = connection.describe_connector(
                    number, connection.open_transaction(number)
                )
                each.is_overridden = await limit_checks.is_overridden(
                    self._writer, connector, each.schedule
                )
                return True
        return False
