"""What the gateway's core needs of the adapter for a version of OCPP."""

from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple, Protocol

from starlette.websockets import WebSocket

from wattfare_services.gateway.core.formats import Capabilities, Pausing, ProfileFormat
from wattfare_services.gateway.core.profiles import ChargingProfile, StatedSchedule
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.core.transactions import Transaction

# Stations that write a profile to flash may take a minute to say that they have it.
PROFILE_ANSWER_WITHIN_S = 90


class Adapter(Protocol):
    """One station's WebSocket, in one version of OCPP.

    The adapter passes what the station reports to the core. Each command raises `TimeoutError` if
    the station does not answer. Connector zero is the whole station. A command that has a body here
    is one that a version may lack.
    """

    async def listen(self) -> None:
        """Answer the station's calls until it disconnects."""

    async def read_capabilities(self) -> Capabilities:
        """Ask what profiles the station takes. One that does not answer gets the usual ones."""

    async def send_setting(self) -> bool:
        """Send the next setting that the gateway needs, and return False if none is left."""

    async def set_profile(self, profile: ChargingProfile) -> bool:
        """Send a charging profile, and return whether it was accepted."""

    async def clear_profile(self, profile_id: int) -> None:
        """Remove one charging profile."""

    async def clear_overriding_profiles(self) -> None:
        """Remove the profiles that could override the gateway's. The station's maximum stays."""

    async def read_composite(self, connector: int, duration_s: int) -> StatedSchedule | None:
        """Ask for the limits that all of a connector's profiles give together."""

    async def request_states(self) -> bool:
        """Ask the station to report each connector's state, and return whether it will."""

    async def set_availability(self, connector: int, *, in_service: bool) -> bool:
        """Put a connector in or out of service, and return whether it will be."""

    async def start_transaction(self, connector: int, tag: str) -> bool:
        """Ask the station to start charging on a connector, and return whether it will."""

    async def stop_transaction(self, transaction: Transaction) -> bool:
        """Ask the station to stop a transaction, and return whether it will."""

    def describe(self, profile_format: ProfileFormat) -> str:
        """Name a format in this version's words, for the operator."""

    async def allow_pauses(self) -> Pausing:
        """Have transactions start and go on at a limit of zero, and say how far they will."""
        return Pausing()

    async def is_running(self, transaction: Transaction) -> bool:
        """Whether the station says that a transaction goes on, or has events in its queue."""
        return False

    async def show_cost(self, transaction: Transaction, amount: Decimal) -> bool:
        """Put a running cost on the station's display, and return whether it takes such."""
        return False

    async def request_reading(self, connector: int) -> None:
        """Ask the station to report a connector's register."""
        return

    async def request_outside_limits(self) -> None:
        """Ask the station to report the limits that others have set on it."""
        return


class OcppVersion(NamedTuple):
    """A version's name, for the operator, and what makes its adapter for a connection."""

    name: str
    make_adapter: Callable[[WebSocket, StationConnection], Adapter]
