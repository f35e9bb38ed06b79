"""Answers the calls that a station makes in OCPP 2.0.1. Its EVSEs are the core's connectors."""

from typing import Any, ClassVar

from ocpp.v201 import call_result

from wattfare_services.gateway.core.cost_display import final_cost
from wattfare_services.gateway.core.event_order import EventOrder
from wattfare_services.gateway.core.messages import EventKind, TransactionEvent
from wattfare_services.gateway.core.named_transactions import NamedTransactions
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.ocpp201.plugs import Plugs
from wattfare_services.gateway.ocpp201.smart_charging import SmartChargingMessages
from wattfare_services.gateway.ocppj import values
from wattfare_services.gateway.ocppj.messages import handles
from wattfare_services.io.access_file import pin_tag

_KINDS: dict[str, EventKind] = {"started": "started", "ended": "ended"}
_CHARGING_STATES = ("charging", "suspendedev", "suspendedevse")
_CARD_TRIGGERS = ("authorized", "remotestart", "evconnecttimeout", "deauthorized")
_ACKNOWLEDGED = (
    "FirmwareStatusNotification",
    "LogStatusNotification",
    "NotifyCustomerInformation",
    "NotifyDisplayMessages",
    "NotifyMonitoringReport",
    "NotifyReport",
    "PublishFirmwareStatusNotification",
    "ReservationStatusUpdate",
)


def _token_type(fields: dict[str, Any]) -> str:
    return values.text(values.part(fields, "id_token").get("type")).lower()


def _needs_no_card(fields: dict[str, Any]) -> bool:
    """Whether the station is started by a button or a key, and so has no token to judge."""
    return _token_type(fields) == "noauthorization"


def _tag(fields: dict[str, Any]) -> str:
    tag = (
        ""
        if _needs_no_card(fields)
        else values.text(values.part(fields, "id_token").get("id_token"))
    )
    return pin_tag(tag) if tag and _token_type(fields) == "keycode" else tag


def _charging_state(fields: dict[str, Any]) -> str:
    return values.text(values.part(fields, "transaction_info").get("charging_state")).lower()


def _trigger(fields: dict[str, Any]) -> str:
    return values.text(fields.get("trigger_reason")).lower()


def _is_stop_card(fields: dict[str, Any]) -> bool:
    return _trigger(fields) == "stopauthorized"


class Messages(SmartChargingMessages):
    """A handler for each call."""

    results = call_result
    fixed_answers: ClassVar[dict[str, dict[str, str]]] = {
        **{action: {} for action in _ACKNOWLEDGED},
        "Get15118EVCertificate": {"status": "Failed", "exiResponse": ""},
        "GetCertificateStatus": {"status": "Failed"},
        "SignCertificate": {"status": "Rejected"},
    }
    format_error = "FormatViolation"
    sampled_setting = "TxUpdatedMeasurands"

    def __init__(self, connection: StationConnection) -> None:
        super().__init__(connection)
        self.plugs = Plugs()
        self._events = EventOrder(connection)

    @handles("BootNotification")
    async def _on_boot(self, **fields: Any) -> Any:
        said = values.part(fields, "charging_station")
        return self._accept_boot(*map(said.get, ("vendor_name", "model", "firmware_version")))

    @handles("Authorize")
    async def _on_authorize(self, **fields: Any) -> call_result.Authorize:
        return call_result.Authorize({"status": self._verdict(fields, None, is_stop=False)})

    async def _report_plug(self, evse: Any, plug: Any, status: Any) -> None:
        number = values.whole(evse) or 0
        if number in (0, *self._connection.connectors):
            state = self.plugs.note(number, values.whole(plug) or 1, values.text(status))
            if state == "plugged-in" and self._connection.has_finished_car(number):
                # Occupied also covers a car that has finished, which must not be started again.
                state = "other"
            await self._reporter.report_state(number, state)

    @handles("StatusNotification")
    async def _on_status(self, **fields: Any) -> call_result.StatusNotification:
        stamp = values.moment(fields.get("timestamp"), self._connection.zone)
        self._connection.clock.note_status(stamp)
        await self._report_plug(*map(fields.get, ("evse_id", "connector_id", "connector_status")))
        return call_result.StatusNotification()

    @handles("NotifyEvent")
    async def _on_event(self, **fields: Any) -> call_result.NotifyEvent:
        """A station may give a plug's status this way instead."""
        for each in values.objects(fields.get("event_data")):
            component = values.part(each, "component")
            names = component.get("name"), values.part(each, "variable").get("name")
            if names == ("Connector", "AvailabilityState"):
                evse = values.part(component, "evse")
                status = each.get("actual_value")
                await self._report_plug(evse.get("id"), evse.get("connector_id"), status)
        return call_result.NotifyEvent()

    @handles("MeterValues")
    async def _on_meter_values(self, **fields: Any) -> call_result.MeterValues:
        # EVSE 0 is the station's main meter, which may count from elsewhere.
        if (evse := values.whole(fields.get("evse_id")) or 0) in self._connection.connectors:
            samples = self._samples(fields.get("meter_value"))
            if self._connection.open_transaction(evse):
                await self._count_samples(samples, evse)
            if samples:
                await NamedTransactions(self._connection).take_samples(evse, samples)
        return call_result.MeterValues()

    @handles("TransactionEvent")
    async def _on_transaction_event(self, **fields: Any) -> call_result.TransactionEvent:
        connection = self._connection
        event = self._read_event(fields)
        if fields.get("meter_value"):
            await self._count_samples(list(event.samples), event.connector or 0)
        plug = values.whole(values.part(fields, "evse").get("connector_id"))
        is_running = event.kind != "ended" and not event.is_offline
        is_occupied = is_running and _charging_state(fields) != "idle"
        if plug and is_occupied and event.connector in connection.connectors:
            # A second plug that is free must not make the EVSE seem so.
            self.plugs.note(event.connector or 0, plug, "occupied")
        transaction = await self._events.take(event)
        answer = call_result.TransactionEvent()
        if "id_token" in fields:
            connector = transaction.connector if transaction else event.connector
            is_stop = event.kind == "ended" or _is_stop_card(fields)
            answer.id_token_info = {"status": self._verdict(fields, connector, is_stop=is_stop)}
        # Nobody stands at the display of a transaction that has waited in a queue.
        if transaction and event.kind == "ended" and not event.is_offline:
            amount = await final_cost(connection)
            answer.total_cost = None if amount is None else float(amount)
        return answer

    def _verdict(self, fields: dict[str, Any], connector: int | None, *, is_stop: bool) -> str:
        if _needs_no_card(fields):
            return "Accepted"
        tag = _tag(fields)
        if is_stop:
            return self._reporter.check_card(tag)
        return self._reporter.authorize(
            tag, [connector] if connector else self._connection.connectors
        )

    def _read_event(self, fields: dict[str, Any]) -> TransactionEvent:
        info = values.part(fields, "transaction_info")
        kind = _KINDS.get(values.text(fields.get("event_type")).lower(), "updated")
        state = _charging_state(fields)
        trigger = _trigger(fields)
        meter_values = fields.get("meter_value")
        samples = self._samples(meter_values)
        first = samples if kind == "started" else self._samples(values.at_begin(meter_values))
        return TransactionEvent(
            reference=values.text(info.get("transaction_id")) or "?",
            number=values.whole(fields.get("seq_no")) or 0,
            kind=kind,
            connector=max(values.whole(values.part(fields, "evse").get("id")) or 0, 0) or None,
            timestamp=values.moment(fields.get("timestamp"), self._connection.zone),
            timestamp_text=values.text(fields.get("timestamp")),
            samples=tuple(samples),
            begin_wh=min((each.register_wh for each in first), default=None),
            # Whoever stops a car need not be its driver.
            tag="" if _is_stop_card(fields) else _tag(fields),
            is_offline=fields.get("offline") is True,
            has_car=bool(samples) or state not in ("", "idle") or trigger not in _CARD_TRIGGERS,
            may_charge=(state in _CHARGING_STATES or _needs_no_card(fields))
            and trigger != "deauthorized",
        )
