"""What a charger reports, as events. Each call is answered only once its events are stored."""

import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

from ocpp.routing import on
from ocpp.v16 import call_result

from wattfare_schemas.inbound import Arrival, Choice, Departure, Inbound, MeterReading
from wattfare_services.client.times import next_at
from wattfare_services.client.view import now
from wattfare_services.gateway import values
from wattfare_services.gateway.ledger import Ledger
from wattfare_services.gateway.link import OWN_TAG, Link
from wattfare_services.gateway.transactions import Transaction
from wattfare_services.gateway.values import Sample

Handler = TypeVar("Handler")

_HEARTBEAT_S = 300
# A usual departure that is further off than this has just passed, and is not tomorrow's.
_LONGEST_USUAL_STAY = timedelta(hours=18)


def handles(action: str) -> Callable[[Handler], Handler]:
    """Real chargers fail the schemas in harmless ways, so each field is read with care instead."""
    route: Callable[[Handler], Handler] = on(action, skip_schema_validation=True)
    return route


def _time_text() -> str:
    return f"{now():%Y-%m-%dT%H:%M:%SZ}"


class Reports:
    link: Link

    @handles("BootNotification")
    async def on_boot(self, **fields: Any) -> call_result.BootNotification:
        names = {
            "vendor": "charge_point_vendor",
            "model": "charge_point_model",
            "firmware": "firmware_version",
        }
        self.link.learn(**{name: values.text(fields.get(key)) for name, key in names.items()})
        self.link.boots += 1
        return call_result.BootNotification(_time_text(), _HEARTBEAT_S, "Accepted")

    @handles("Heartbeat")
    async def on_heartbeat(self, **_: Any) -> call_result.Heartbeat:
        return call_result.Heartbeat(_time_text())

    @handles("DataTransfer")
    async def on_data_transfer(self, **_: Any) -> call_result.DataTransfer:
        return call_result.DataTransfer("UnknownVendorId")

    @handles("DiagnosticsStatusNotification")
    async def on_diagnostics(self, **_: Any) -> call_result.DiagnosticsStatusNotification:
        return call_result.DiagnosticsStatusNotification()

    @handles("FirmwareStatusNotification")
    async def on_firmware(self, **_: Any) -> call_result.FirmwareStatusNotification:
        return call_result.FirmwareStatusNotification()

    # The security extension's reports. Some chargers repeat one until it is acknowledged.
    @handles("SecurityEventNotification")
    async def on_security_event(self, **_: Any) -> call_result.SecurityEventNotification:
        return call_result.SecurityEventNotification()

    @handles("LogStatusNotification")
    async def on_log(self, **_: Any) -> call_result.LogStatusNotification:
        return call_result.LogStatusNotification()

    @handles("SignedFirmwareStatusNotification")
    async def on_signed_firmware(self, **_: Any) -> call_result.SignedFirmwareStatusNotification:
        return call_result.SignedFirmwareStatusNotification()

    def _verdict(self, tag: str, connectors: list[int]) -> Any:
        link, shared = self.link, self.link.shared
        if shared.view.site.control.watch_only:
            return {"status": "Accepted"}
        # A socket that the site lacks would be neither billed nor kept within any limit.
        known = (link.charger_id(each) for each in connectors if each in link.connectors)
        if not any(shared.view.charger(key).in_service for key in known):
            return {"status": "Blocked"}
        is_own = tag == OWN_TAG and link.station.auto_start
        return {"status": "Accepted" if is_own else shared.access.verdict(tag)}

    @handles("Authorize")
    async def on_authorize(self, **fields: Any) -> call_result.Authorize:
        return call_result.Authorize(
            self._verdict(values.text(fields.get("id_tag")), self.link.connectors)
        )

    @handles("StatusNotification")
    async def on_status(self, **fields: Any) -> call_result.StatusNotification:
        link, status = self.link, values.text(fields.get("status")).lower()
        connector = values.whole(fields.get("connector_id")) or 0
        if connector in (0, *link.connectors):
            if (connector in link.faulted) != (status == "faulted"):
                link.faulted ^= {connector}
                await link.shared.bus.publish(
                    [link.status(c) for c in link.connectors if connector in (0, c)]
                )
            if status == "available":
                link.empty_since_s.setdefault(connector, time.monotonic())
            else:
                link.empty_since_s.pop(connector, None)
            if status == "preparing" and link.station.auto_start and connector:
                link.to_start.add(connector)
        return call_result.StatusNotification()

    async def end_abandoned(self, after_s: float) -> None:
        """A charger that lost its transaction in a reboot says only that its socket is free.

        If the stop was merely late, it corrects the receipt.
        """
        link, transactions = self.link, self.link.shared.transactions
        for connector, since_s in list(link.empty_since_s.items()):
            if time.monotonic() > since_s + after_s:
                if (transaction := transactions.open_on(link.station.id, connector)) is not None:
                    await link.shared.bus.publish([Departure(**self._place(transaction, now()))])
                    transactions.stop(link.station.id, transaction, 0.0)
                link.empty_since_s.pop(connector, None)

    def _connector(self, fields: dict[str, Any]) -> int:
        """A charger with one socket may call it 0, or not say."""
        connector, known = values.whole(fields.get("connector_id")) or 0, self.link.connectors
        return known[0] if connector <= 0 and len(known) == 1 else connector

    @handles("StartTransaction")
    async def on_start(self, **fields: Any) -> call_result.StartTransaction:
        """A card that is refused has drawn energy all the same if the charger was offline."""
        link, shared, connector = self.link, self.link.shared, self._connector(fields)
        stamp, said = values.moment(fields.get("timestamp"), link.zone), fields.get("timestamp")
        tag, start_wh = (
            values.text(fields.get("id_tag")),
            values.register_wh(fields.get("meter_start"), link.station.meter_scale),
        )
        transaction = Ledger(link).start(connector, stamp, values.text(said), start_wh, tag.upper())
        link.see_clock(stamp)
        link.empty_since_s.pop(connector, None)
        at = datetime.fromtimestamp(transaction.started_s, UTC)
        card, usual = shared.access.card(tag), dict[str, Any]()
        if card is not None and not card.blocked:
            usual["energy_wh"] = card.energy_kwh and card.energy_kwh * 1000
            leaves = (
                None
                if card.departure is None
                else next_at(card.departure, at, shared.view.site.zone)
            )
            if leaves is not None and leaves - at <= _LONGEST_USUAL_STAY:
                usual["departure_at"] = leaves
            elif card.stay_hours is not None:
                usual["departure_at"] = at + timedelta(hours=card.stay_hours)
        events: list[Inbound] = [
            Arrival(
                **self._place(transaction, at),
                **usual,
                register_wh=start_wh,
                driver_id=(card and card.driver) or (tag if tag != OWN_TAG else "") or None,
                reference=str(transaction.id),
            )
        ]
        if card is not None and card.choice is not None and not card.blocked:
            events.append(
                Choice(
                    **shared.view.header(at), session_id=transaction.session_id, choice=card.choice
                )
            )
        await shared.bus.publish(events)
        return call_result.StartTransaction(transaction.id, self._verdict(tag, [connector]))

    def _place(self, transaction: Transaction, at: datetime) -> dict[str, Any]:
        place = {
            "session_id": transaction.session_id,
            "charger_id": self.link.charger_id(transaction.connector),
        }
        return self.link.shared.view.header(at) | place

    def _samples(self, meter_values: Any) -> list[Sample]:
        return values.readings(meter_values, self.link.zone, self.link.station.meter_scale)

    def _readings(
        self, transaction: Transaction, number: int, found: list[Sample]
    ) -> list[Inbound]:
        timed = Ledger(self.link).timed(transaction, number, found)
        return [MeterReading(**self._place(transaction, at), register_wh=wh) for at, wh in timed]

    @handles("MeterValues")
    async def on_meter_values(self, **fields: Any) -> call_result.MeterValues:
        link, transactions, ledger = self.link, self.link.shared.transactions, Ledger(self.link)
        connector, number = self._connector(fields), values.whole(fields.get("transaction_id")) or 0
        if not (found := self._samples(fields.get("meter_value"))):
            return call_result.MeterValues()
        link.see_clock(found[-1].stamp)
        transaction = ledger.named(number, found[-1].register_wh)
        if transaction is None and connector not in link.connectors:
            return call_result.MeterValues()
        # Connector 0 is the station's main meter, which may count from elsewhere.
        if transaction is None and (number > 0 or values.whole(fields.get("connector_id")) != 0):
            transaction = transactions.open_on(link.station.id, connector)
        if transaction is None and number > 0:
            # It began before the charger was pointed here, and is billed from this reading on.
            adopted = ledger.foreign(number, connector, min(found, key=lambda s: s.register_wh))
            place = self._place(adopted, datetime.fromtimestamp(adopted.started_s, UTC))
            await link.shared.bus.publish([Arrival(**place, register_wh=adopted.start_wh)])
            transaction = transactions.add(link.station.id, adopted)
        if transaction is not None:
            if number:
                link.empty_since_s.pop(transaction.connector, None)
            await link.shared.bus.publish(self._readings(transaction, number, found))
        return call_result.MeterValues()

    @handles("StopTransaction")
    async def on_stop(self, **fields: Any) -> call_result.StopTransaction:
        link, transactions, ledger = self.link, self.link.shared.transactions, Ledger(self.link)
        number, said = values.whole(fields.get("transaction_id")) or 0, fields.get("timestamp")
        stamp, tag = values.moment(said, link.zone), values.text(fields.get("id_tag")).upper()
        stop_wh = values.register_wh(fields.get("meter_stop"), link.station.meter_scale)
        found = self._samples(fields.get("transaction_data"))
        if stop_wh is None and found:
            stop_wh = max(each.register_wh for each in found)
        transaction = ledger.named(number, stop_wh) or ledger.meant(number, stamp, stop_wh, tag)
        if transaction is None:
            idle = [c for c in link.connectors if transactions.open_on(link.station.id, c) is None]
            connector, last = (idle or link.connectors or [1])[0], Sample(stamp, stop_wh or 0)
            transaction = ledger.foreign(number, connector, last, values.text(said))
            transaction = transaction._replace(started_s=0, start_wh=None)
            # With readings it would be taken for the socket's newest, and end the one that runs.
            found = found if idle else []
        readings = self._readings(transaction, number, found)
        at, since = ledger.stop_times(transaction, stamp, stop_wh)
        departure = Departure(
            **self._place(transaction, at), register_wh=stop_wh, drawn_since=since
        )
        await link.shared.bus.publish([*readings, departure])
        transactions.stop(link.station.id, transaction, stop_wh or 0.0)
        if not transaction.started_s:
            transactions.marks.pop(transaction.session_id, None)
        return call_result.StopTransaction({"status": "Accepted"} if tag else None)
