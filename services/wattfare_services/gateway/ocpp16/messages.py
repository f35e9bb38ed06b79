"""Answers the calls that a station makes in OCPP 1.6."""

from typing import Any, ClassVar

from ocpp.v16 import call_result

from wattfare_services.gateway.core.messages import TransactionReport
from wattfare_services.gateway.core.station import ConnectorState
from wattfare_services.gateway.ocppj import values
from wattfare_services.gateway.ocppj.messages import CommonMessages, handles

_STATES: dict[str, ConnectorState] = {
    "available": "available",
    "preparing": "plugged-in",
    "faulted": "faulted",
    "unavailable": "unavailable",
}


class Messages(CommonMessages):
    """A handler for each call."""

    results = call_result
    fixed_answers: ClassVar[dict[str, dict[str, str]]] = {
        "DiagnosticsStatusNotification": {},
        "FirmwareStatusNotification": {},
        "LogStatusNotification": {},
        "SignedFirmwareStatusNotification": {},
        "SignCertificate": {"status": "Rejected"},
    }
    format_error = "FormationViolation"
    sampled_setting = "MeterValuesSampledData"

    @handles("BootNotification")
    async def _on_boot(self, **fields: Any) -> Any:
        names = "charge_point_vendor", "charge_point_model", "firmware_version"
        return self._accept_boot(*map(fields.get, names))

    @handles("Authorize")
    async def _on_authorize(self, **fields: Any) -> call_result.Authorize:
        tag = values.text(fields.get("id_tag"))
        verdict = self._reporter.authorize(tag, self._connection.connectors)
        return call_result.Authorize({"status": verdict})

    @handles("StatusNotification")
    async def _on_status(self, **fields: Any) -> call_result.StatusNotification:
        stamp = values.moment(fields.get("timestamp"), self._connection.zone)
        self._connection.clock.note_status(stamp)
        state = _STATES.get(values.text(fields.get("status")).lower(), "other")
        await self._reporter.report_state(values.whole(fields.get("connector_id")) or 0, state)
        return call_result.StatusNotification()

    @handles("StartTransaction")
    async def _on_start(self, **fields: Any) -> call_result.StartTransaction:
        connector = self._connector(fields.get("connector_id"))
        report = self._report(fields, "meter_start")
        verdict = self._reporter.authorize(report.tag, [connector])
        # A start on a connector that the site lacks becomes a refused event, for the operator.
        is_refused = verdict != "Accepted" and connector in self._connection.connectors
        transaction = await self._reporter.start(connector, report, is_refused=is_refused)
        return call_result.StartTransaction(transaction.id, {"status": verdict})

    @handles("MeterValues")
    async def _on_meter_values(self, **fields: Any) -> call_result.MeterValues:
        samples = self._samples(fields.get("meter_value"))
        connector = self._connector(fields.get("connector_id"))
        await self._count_samples(samples, connector)
        if samples:
            number = values.whole(fields.get("transaction_id")) or 0
            is_main = values.whole(fields.get("connector_id")) == 0
            await self._reporter.report_samples(connector, number, samples, is_main_meter=is_main)
        return call_result.MeterValues()

    @handles("StopTransaction")
    async def _on_stop(self, **fields: Any) -> call_result.StopTransaction:
        number = values.whole(fields.get("transaction_id")) or 0
        report = self._report(fields, "meter_stop")
        await self._reporter.stop(number, report, self._samples(fields.get("transaction_data")))
        # The station caches this verdict.
        verdict = {"status": self._reporter.check_card(report.tag)} if report.tag else None
        return call_result.StopTransaction(verdict)

    def _report(self, fields: dict[str, Any], register_key: str) -> TransactionReport:
        return TransactionReport(
            values.moment(fields.get("timestamp"), self._connection.zone),
            values.text(fields.get("timestamp")),
            values.register_wh(fields.get(register_key), self._connection.station.meter_scale),
            values.text(fields.get("id_tag")),
        )
