"""The gateway's commands as calls of OCPP 1.6."""

import contextlib

from ocpp.v16 import call
from starlette.websockets import WebSocket

from wattfare.clock import to_datetime
from wattfare_services.gateway.core.formats import Capabilities, ProfileFormat, Purpose
from wattfare_services.gateway.core.profiles import ChargingProfile
from wattfare_services.gateway.core.protocol import Adapter
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.ocpp16 import values
from wattfare_services.gateway.ocpp16.frames import FrameChannel

_PURPOSES: dict[Purpose, str] = {
    "transaction": "TxProfile",
    "connector-default": "TxDefaultProfile",
    "station-default": "TxDefaultProfile",
    "station-max": "ChargePointMaxProfile",
}
_METER_EVERY_S = 60
_INTERVAL = "MeterValueSampleInterval"
_SAMPLED = "MeterValuesSampledData"
_SCHEDULE_KEYS = ["ChargingScheduleAllowedChargingRateUnit", "ChargingScheduleMaxPeriods"]
_KEYS = ["SupportedFeatureProfiles", *_SCHEDULE_KEYS, _INTERVAL, _SAMPLED]


class Ocpp16Adapter(Adapter):
    """The adapter for stations that speak OCPP 1.6J."""

    def __init__(self, socket: WebSocket, connection: StationConnection) -> None:
        self._channel = FrameChannel(socket, connection)
        self._metering_settings: list[tuple[str, str]] = []

    async def listen(self) -> None:
        """Read frames, and answer the station's calls, until the socket closes."""
        await self._channel.listen()

    async def read_capabilities(self) -> Capabilities:
        """Ask with GetConfiguration."""
        listed = None
        # Some stations ignore what they do not know.
        with contextlib.suppress(TimeoutError):
            listed = (await self._channel.request(call.GetConfiguration(_KEYS))).configuration_key
        said = {
            values.text(each.get("key")).lower(): values.text(each.get("value"), 1000)
            for each in values.objects(listed)
        }
        features, units, periods, interval, sampled = (said.get(key.lower(), "") for key in _KEYS)
        self._metering_settings = []
        if not 0 < (values.whole(interval) or 0) <= _METER_EVERY_S:
            self._metering_settings.append((_INTERVAL, str(_METER_EVERY_S)))
        if _SAMPLED.lower() in said and values.REGISTER not in sampled:
            self._metering_settings.append((_SAMPLED, f"{values.REGISTER},{sampled}".strip(",")))
        return Capabilities(
            smart_charging="smartcharging" in features.lower() if features else None,
            takes_amps="current" in units.lower() or units in ("A", ""),
            max_periods=values.whole(periods),
        )

    async def configure_metering(self) -> bool:
        """Send the next ChangeConfiguration, and return False if none is left."""
        if not self._metering_settings:
            return False
        with contextlib.suppress(TimeoutError):
            await self._channel.request(call.ChangeConfiguration(*self._metering_settings.pop(0)))
        return True

    async def set_profile(self, profile: ChargingProfile) -> bool:
        """Send SetChargingProfile, and return whether it was accepted."""
        phases = None if profile.format.plain else profile.phases
        periods = [
            {"start_period": s, "limit": limit, "number_phases": phases}
            for s, limit in profile.periods
        ]
        # The library leaves out the fields that are None.
        content = {
            "charging_profile_id": profile.id,
            "transaction_id": profile.transaction_id,
            "stack_level": profile.format.stack_level,
            "charging_profile_purpose": _PURPOSES[profile.format.purpose],
            "charging_profile_kind": _kind(profile.format),
            "charging_schedule": {
                "charging_rate_unit": profile.format.unit,
                "start_schedule": profile.start_s
                and values.timestamp_text(to_datetime(profile.start_s)),
                "duration": profile.duration_s,
                "charging_schedule_period": periods,
            },
        }
        answer = await self._channel.request(call.SetChargingProfile(profile.connector, content))
        return values.text(answer.status).lower() == "accepted"

    async def clear_profiles(self, profile_id: int | None = None) -> None:
        """Send ClearChargingProfile."""
        await self._channel.request(call.ClearChargingProfile(id=profile_id))

    async def set_availability(self, connector: int, *, in_service: bool) -> None:
        """Send ChangeAvailability."""
        kind = "Operative" if in_service else "Inoperative"
        await self._channel.request(call.ChangeAvailability(connector, kind))

    async def start_transaction(self, connector: int, tag: str) -> None:
        """Send RemoteStartTransaction."""
        await self._channel.request(call.RemoteStartTransaction(tag, connector))

    def describe(self, profile_format: ProfileFormat) -> str:
        """A profile format in the words of OCPP 1.6, for the operator's page."""
        unit = "whole " * profile_format.plain + ("amps" if profile_format.unit == "A" else "watts")
        periods = f"{profile_format.max_periods} period{'s' * (profile_format.max_periods > 1)}"
        purpose = _PURPOSES[profile_format.purpose]
        return f"{_kind(profile_format)} {purpose} in {unit}, up to {periods}"


def _kind(profile_format: ProfileFormat) -> str:
    return "Relative" if profile_format.relative else "Absolute"
