"""Sends a profile in one format after another, until the station takes it."""

import asyncio
import contextlib
import time
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from wattfare.clock import DAY_S
from wattfare.schedule import Schedule, schedule_from
from wattfare_services.gateway.core import profiles
from wattfare_services.gateway.core.formats import ProfileFormat
from wattfare_services.gateway.core.profiles import ChargingProfile, Connector, CutSchedule
from wattfare_services.gateway.core.protocol import Adapter
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.core.transactions import Transaction

# A station that rejects a profile since its transaction is over says so within this time.
_STOP_WITHIN_S = 1
OwnMaximum = Literal["present", "absent", "unknown"]


class Installed(NamedTuple):
    """A schedule as it was rounded for the station, and the part of it that is in the profile."""

    schedule: Schedule
    profile: CutSchedule


@dataclass(slots=True)
class ProfileWriter:
    """Writes one station's profiles, and learns the formats that it takes.

    `own_maximum` says whether it has a limit on the whole station, once it has been asked.
    """

    connection: StationConnection
    adapter: Adapter
    schedule_format: ProfileFormat
    fallback_format: ProfileFormat
    own_maximum: OwnMaximum | None = None
    # By connector, the transaction that is known to have no profile of its own.
    _cleared: dict[int, int] = field(default_factory=dict)

    async def write_fallback(self, connector: Connector, limit_kw: float) -> bool:
        """Send the limit that holds when no other does, and return whether it was taken."""
        for each in self.fallback_format.for_fallbacks(self.connection.station):
            if await self._send(
                connector, profiles.default_profile(connector, each, [(int(time.time()), limit_kw)])
            ):
                self.fallback_format = each
                if not self.connection.about.profiles:
                    # No schedule has been accepted yet, so this is the best guess for one.
                    own = self.schedule_format
                    guess = each._replace(max_periods=own.max_periods, purpose=own.purpose)
                    self.schedule_format = guess
                return True
        return False

    async def write_default(self, connector: Connector, schedule: Schedule) -> bool:
        """Send a fallback that begins later, in the format that a plain one was taken in."""
        profile_format = self.fallback_format
        if profile_format.relative or self.schedule_format.max_periods < len(schedule):
            return False
        profile_format = profile_format._replace(max_periods=len(schedule))
        return await self._send(
            connector, profiles.default_profile(connector, profile_format, schedule)
        )

    async def write_schedule(
        self, connector: Connector, exact: Schedule, transaction: Transaction
    ) -> Installed | None:
        """Send a session's schedule. None means that it was rejected, or the session is over."""
        for each in self.schedule_format.for_schedules(self.connection.station):
            wanted = profiles.round_down(schedule_from(exact, int(time.time())), connector, each)
            profile, renew_s = profiles.transaction_profile(connector, each, wanted, transaction)
            if await self._send(connector, profile):
                self.schedule_format = each
                self.fallback_format = each if each.is_lasting else self.fallback_format
                if each.is_lasting:
                    await self._clear_own_profile(transaction)
                self.connection.learn(profiles=self.adapter.describe(each))
                most = profiles.most_allowed(connector, profile, transaction, int(time.time()))
                return Installed(wanted, most._replace(renew_s=renew_s))
            if self.connection.about.profiles and each == self.schedule_format:
                # This format has worked, so the fault is more likely with the transaction.
                await asyncio.sleep(_STOP_WITHIN_S)
            if not self.connection.is_open(transaction):
                break
        return None

    async def _clear_own_profile(self, transaction: Transaction) -> None:
        """One from before the station's format changed would override the lasting profile."""
        if self._cleared.get(transaction.connector) != transaction.id:
            await self.adapter.clear_profile(profiles.profile_ids(transaction.connector)[1])
            self._cleared[transaction.connector] = transaction.id

    async def write_zero(self, connector: Connector) -> None:
        """Hold one connector at zero for good, and leave the others as they are."""
        own = self.fallback_format._replace(purpose="connector-default")
        for each in own.for_fallbacks(self.connection.station):
            profile = profiles.default_profile(connector, each, [(int(time.time()), 0.0)])
            if each.purpose == own.purpose and await self._send(connector, profile):
                return

    async def _send(self, connector: Connector, profile: ChargingProfile) -> bool:
        """Send a profile, unless it could replace a safety limit that the installer has set."""
        is_tried_out = self.connection.station.purpose != "ChargePointMaxProfile"
        if profile.format.purpose != "station-max" or not is_tried_out:
            return await self.adapter.set_profile(profile)
        if self.own_maximum is None:
            self.own_maximum = await self._ask_for_maximum(connector, profile.id)
        if self.own_maximum == "present" or not await self.adapter.set_profile(profile):
            return False
        if self.own_maximum == "unknown":
            message = (
                "the charger takes only a limit on the whole station, and does not say whether it "
                "had one. If the installer set one, it is replaced: put it into the site file"
            )
            await self.connection.tell_operator("maximum-replaced", message, connector.number)
        return True

    async def _ask_for_maximum(self, connector: Connector, own_id: int) -> OwnMaximum:
        composite = None
        with contextlib.suppress(TimeoutError):
            await self.adapter.clear_profile(own_id)
            composite = await self.adapter.read_composite(0, DAY_S)
        if composite is None:
            return "unknown"
        limit_kw = min(kw for _, kw in composite.in_kw(connector))
        return "present" if limit_kw < connector.rating_kw - connector.kw_per_a else "absent"
