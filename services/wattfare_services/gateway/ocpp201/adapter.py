"""The gateway's commands as calls of OCPP 2.0.1."""

import contextlib
import itertools
import time
from decimal import Decimal
from typing import Any

from ocpp.v201 import call
from starlette.websockets import WebSocket

from wattfare_services.gateway.core.formats import Capabilities, Pausing, ProfileFormat, Purpose
from wattfare_services.gateway.core.profiles import ChargingProfile, StatedSchedule
from wattfare_services.gateway.core.protocol import PROFILE_ANSWER_WITHIN_S, Adapter
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.core.transactions import Transaction
from wattfare_services.gateway.ocpp201.device_model import (
    MAX_BYTES,
    MAX_ITEMS,
    DeviceModel,
    Variable,
)
from wattfare_services.gateway.ocpp201.messages import Messages
from wattfare_services.gateway.ocpp201.smart_charging import OUTSIDE_PURPOSE
from wattfare_services.gateway.ocppj import schedules, values
from wattfare_services.gateway.ocppj.frames import FrameChannel

_PURPOSES: dict[Purpose, str] = {
    **schedules.TRANSACTION_PURPOSES,
    "station-max": "ChargingStationMaxProfile",
}


def _id_of(transaction: Transaction) -> str:
    """One that began under OCPP 1.6 has only the gateway's id."""
    return transaction.reference or str(transaction.id)


class Ocpp201Adapter(Adapter):
    """The adapter for stations that speak OCPP 2.0.1."""

    def __init__(self, socket: WebSocket, connection: StationConnection) -> None:
        self._connection = connection
        self._messages = Messages(connection)
        self._channel = FrameChannel(socket, connection, self._messages)
        self._model = DeviceModel()
        self._settings: list[tuple[Variable, str]] = []
        # From the clock, so that a new connection does not use an id again.
        self._request_ids = itertools.count(int(time.time()) % 10**9)

    async def listen(self) -> None:
        """Read frames, and answer the station's calls, until the socket closes."""
        await self._channel.listen()

    async def read_capabilities(self) -> Capabilities:
        """Ask with GetVariables, first for how much the station takes in one message."""
        model = self._model = DeviceModel()
        with contextlib.suppress(TimeoutError):
            for limit in (MAX_ITEMS, MAX_BYTES):
                model.add(await self._get_variables([limit]))
            for variables in model.questions():
                model.add(await self._get_variables(variables))
        self._settings = model.changes(self._connection.context.view.site.tariff.currency)
        return model.capabilities()

    async def _get_variables(self, variables: list[Variable]) -> Any:
        request = call.GetVariables([each.fields() for each in variables])
        return (await self._channel.request(request)).get_variable_result

    async def send_setting(self) -> bool:
        """Send SetVariables with one variable, which is within any station's limit."""
        if not self._settings:
            return False
        await self._set_variable(*self._settings.pop(0))
        return True

    async def _set_variable(self, variable: Variable, value: str) -> bool:
        """Set a variable, and return whether it holds from now on."""
        with contextlib.suppress(TimeoutError):
            request = call.SetVariables([variable.fields() | {"attribute_value": value}])
            results = values.objects((await self._channel.request(request)).set_variable_result)
            return any(
                values.text(e.get("attribute_status")).lower() == "accepted" for e in results
            )
        return False

    async def allow_pauses(self) -> Pausing:
        """Set TxStartPoint and TxStopPoint, if either hangs on the flow of energy."""
        changes = self._model.start_point_change(), self._model.stop_point_change()
        return Pausing(*[each is None or await self._set_variable(*each) for each in changes])

    async def set_profile(self, profile: ChargingProfile) -> bool:
        """Send SetChargingProfile, and return whether it was accepted."""
        if profile.format.relative and profile.format.purpose == "station-max":
            return False  # This version forbids it.
        content = schedules.profile_fields(profile, _PURPOSES) | {
            "id": profile.id,
            "transaction_id": profile.transaction and _id_of(profile.transaction),
            "charging_schedule": [schedules.schedule_fields(profile) | {"id": profile.id}],
        }
        request = call.SetChargingProfile(profile.connector, content)
        return await self._channel.command(request, PROFILE_ANSWER_WITHIN_S)

    async def clear_profile(self, profile_id: int) -> None:
        """Send ClearChargingProfile with an id."""
        await self._channel.request(call.ClearChargingProfile(profile_id))

    async def clear_overriding_profiles(self) -> None:
        """Send ClearChargingProfile for the two purposes that the gateway uses."""
        for purpose in ("TxDefaultProfile", "TxProfile"):
            criteria = {"charging_profile_purpose": purpose}
            await self._channel.request(call.ClearChargingProfile(None, criteria))

    async def read_composite(self, connector: int, duration_s: int) -> StatedSchedule | None:
        """Send GetCompositeSchedule."""
        answer = await self._channel.request(call.GetCompositeSchedule(duration_s, connector))
        return schedules.read_schedule(answer.schedule, self._connection.zone)

    async def request_outside_limits(self) -> None:
        """Send GetChargingProfiles. If there are any, ReportChargingProfiles will bring them."""
        criteria = {"charging_profile_purpose": OUTSIDE_PURPOSE}
        if not await self._channel.command(
            call.GetChargingProfiles(next(self._request_ids), criteria)
        ):
            await self._messages.finish_report(has_answered=not self._channel.was_refused)

    async def request_states(self) -> bool:
        """Send TriggerMessage for StatusNotification, which must name each plug."""
        accepted = set()
        for evse in self._connection.connectors:
            for plug in self._messages.plugs.to_ask(evse):
                place = {"id": evse, "connector_id": plug}
                if not await self._channel.command(
                    call.TriggerMessage("StatusNotification", place)
                ):
                    break
                accepted.add(evse)
        return accepted == set(self._connection.connectors)

    async def request_reading(self, connector: int) -> None:
        """Send TriggerMessage for MeterValues."""
        await self._channel.request(call.TriggerMessage("MeterValues", {"id": connector}))

    async def set_availability(self, connector: int, *, in_service: bool) -> bool:
        """Send ChangeAvailability, and return whether it was accepted or scheduled."""
        status = "Operative" if in_service else "Inoperative"
        evse = {"id": connector} if connector else None
        return await self._channel.command(call.ChangeAvailability(status, evse))

    async def start_transaction(self, connector: int, tag: str) -> bool:
        """Send RequestStartTransaction, and return whether it was accepted."""
        token = {"id_token": tag, "type": "Central"}
        request = call.RequestStartTransaction(token, next(self._request_ids), connector)
        return await self._channel.command(request)

    async def stop_transaction(self, transaction: Transaction) -> bool:
        """Send RequestStopTransaction, and return whether it was accepted."""
        return await self._channel.command(call.RequestStopTransaction(_id_of(transaction)))

    async def is_running(self, transaction: Transaction) -> bool:
        """Send GetTransactionStatus."""
        answer = await self._channel.request(call.GetTransactionStatus(_id_of(transaction)))
        return answer.ongoing_indicator is True or answer.messages_in_queue is True

    async def show_cost(self, transaction: Transaction, amount: Decimal) -> bool:
        """Send CostUpdated, and return whether it was answered with no error."""
        await self._channel.request(call.CostUpdated(float(amount), _id_of(transaction)))
        return not self._channel.was_refused

    def describe(self, profile_format: ProfileFormat) -> str:
        """A profile format in the words of OCPP 2.0.1."""
        return schedules.describe_format(profile_format, _PURPOSES)
