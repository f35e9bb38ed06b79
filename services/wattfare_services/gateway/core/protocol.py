"""What the gateway's core needs of the adapter for a version of OCPP."""

from typing import Protocol

from wattfare_services.gateway.core.formats import Capabilities, ProfileFormat
from wattfare_services.gateway.core.profiles import ChargingProfile


class Adapter(Protocol):
    """One station's WebSocket, in one version of OCPP.

    The adapter passes what the station reports to a `SessionReporter`. Each command raises
    `TimeoutError` if the station does not answer.
    """

    async def listen(self) -> None:
        """Answer the station's calls until it disconnects."""

    async def read_capabilities(self) -> Capabilities:
        """Ask what profiles the station takes. One that does not answer gets the usual ones."""

    async def configure_metering(self) -> bool:
        """Send the next setting that readings need, and return False if none is left."""

    async def set_profile(self, profile: ChargingProfile) -> bool:
        """Send a charging profile, and return whether it was accepted."""

    async def clear_profiles(self, profile_id: int | None = None) -> None:
        """Remove one charging profile, or all of them."""

    async def set_availability(self, connector: int, *, in_service: bool) -> None:
        """Put a connector in or out of service."""

    async def start_transaction(self, connector: int, tag: str) -> None:
        """Ask the station to start charging on a connector."""

    def describe(self, profile_format: ProfileFormat) -> str:
        """Name a format in this version's words, for the operator."""
