"""Reads a station's device model: what it can do, and which of its settings must change."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from wattfare_services.gateway.core.formats import Capabilities
from wattfare_services.gateway.ocppj import values


class Variable(NamedTuple):
    """A variable of one of the station's controllers."""

    component: str
    name: str
    instance: str = ""

    def fields(self) -> dict[str, Any]:
        """As a message names it."""
        instance = {"instance": self.instance} if self.instance else {}
        return {"component": {"name": self.component}, "variable": {"name": self.name, **instance}}


MAX_ITEMS = Variable("DeviceDataCtrlr", "ItemsPerMessage", "GetVariables")
MAX_BYTES = Variable("DeviceDataCtrlr", "BytesPerMessage", "GetVariables")
_SMART_CHARGING = Variable("SmartChargingCtrlr", "Available")
_UNITS = Variable("SmartChargingCtrlr", "RateUnit")
_MAX_PERIODS = Variable("SmartChargingCtrlr", "PeriodsPerSchedule")
_MAX_STACK_LEVEL = Variable("SmartChargingCtrlr", "ProfileStackLevel")
_INTERVAL = Variable("SampledDataCtrlr", "TxUpdatedInterval")
_SHOWS_COST = Variable("TariffCostCtrlr", "Available", "Cost")
_CURRENCY = Variable("TariffCostCtrlr", "Currency")
_SWITCHES = (
    Variable("SmartChargingCtrlr", "Enabled"),
    Variable("SampledDataCtrlr", "Enabled"),
    Variable("SmartChargingCtrlr", "NotifyChargingLimitWithSchedules"),
    Variable("TariffCostCtrlr", "Enabled", "Cost"),
)
_START_POINT = Variable("TxCtrlr", "TxStartPoint")
_STOP_POINT = Variable("TxCtrlr", "TxStopPoint")
# A transaction starts once any of its start points holds, and stops once any stop point does not.
_ON_ENERGY = "energytransfer"
_BEFORE_ENERGY = {"parkingbayoccupancy", "evconnected", "authorized", "powerpathclosed"}
_SAMPLED = tuple(
    Variable("SampledDataCtrlr", f"Tx{moment}Measurands")
    for moment in ("Started", "Updated", "Ended")
)
_ASKED = (
    *(_SMART_CHARGING, _UNITS, _MAX_PERIODS, _MAX_STACK_LEVEL, _INTERVAL, _SHOWS_COST, _CURRENCY),
    *(_START_POINT, _STOP_POINT),
    *_SWITCHES,
    *_SAMPLED,
)
# For a station that does not tell its limit.
_USUAL_ITEMS = 4
# What a frame has around its items.
_FRAME_BYTES = 100


def _key(variable: Variable) -> tuple[str, ...]:
    """Names count in any case."""
    return tuple(part.lower() for part in variable)


class DeviceModel:
    """The variables that a station has told."""

    def __init__(self) -> None:
        self._said: dict[tuple[str, ...], str] = {}

    def add(self, results: Any) -> None:
        """Take the `getVariableResult` of an answer."""
        for each in values.objects(results):
            if values.text(each.get("attribute_status")).lower() == "accepted":
                variable = values.part(each, "variable")
                component = values.part(each, "component")
                names = component.get("name"), variable.get("name"), variable.get("instance")
                value = values.text(each.get("attribute_value"), 1000)
                self._said[_key(Variable(*map(values.text, names)))] = value

    def _text(self, variable: Variable) -> str | None:
        return self._said.get(_key(variable))

    def _whole(self, variable: Variable) -> int | None:
        return values.whole(self._text(variable))

    def _flag(self, variable: Variable) -> bool | None:
        return {"true": True, "false": False}.get((self._text(variable) or "").lower())

    def questions(self) -> Iterator[list[Variable]]:
        """The variables to ask for, in parts that keep to the station's limits on a message."""
        max_items = self._whole(MAX_ITEMS) or _USUAL_ITEMS
        max_bytes = (self._whole(MAX_BYTES) or 10**6) - _FRAME_BYTES
        part: list[Variable] = []
        for variable in _ASKED:
            size = len(json.dumps([each.fields() for each in (*part, variable)]))
            if part and (len(part) >= max_items or size > max_bytes):
                yield part
                part = []
            part.append(variable)
        yield part

    def capabilities(self) -> Capabilities:
        """What profiles the station says that it takes."""
        units = {unit.strip() for unit in (self._text(_UNITS) or "").upper().split(",")}
        # A station need not have the variable Available, and only smart charging has the others.
        is_smart = self._flag(_SMART_CHARGING)
        return Capabilities(
            smart_charging=(bool(self._text(_UNITS)) or None) if is_smart is None else is_smart,
            takes_amps="A" in units,
            takes_watts="W" in units,
            max_periods=self._whole(_MAX_PERIODS),
            max_stack_level=self._whole(_MAX_STACK_LEVEL),
            shows_cost=self._flag(_SHOWS_COST),
        )

    def _points(self, variable: Variable) -> list[str]:
        return [each.strip() for each in (self._text(variable) or "").split(",") if each.strip()]

    def start_point_change(self) -> tuple[Variable, str] | None:
        """The setting without which a car that is allowed nothing yet starts no transaction."""
        points = {each.lower() for each in self._points(_START_POINT)}
        is_late = _ON_ENERGY in points and points.isdisjoint(_BEFORE_ENERGY)
        return (_START_POINT, "PowerPathClosed") if is_late else None

    def stop_point_change(self) -> tuple[Variable, str] | None:
        """The setting without which each pause ends the transaction."""
        points = self._points(_STOP_POINT)
        others = [each for each in points if each.lower() != _ON_ENERGY]
        return None if others == points else (_STOP_POINT, ",".join(others) or "PowerPathClosed")

    def changes(self, currency: str) -> list[tuple[Variable, str]]:
        """The variables to set, so that profiles count and the register comes each minute."""
        changes = [(each, "true") for each in _SWITCHES if self._flag(each) is False]
        if values.is_sampled_too_seldom(self._whole(_INTERVAL)):
            changes.append((_INTERVAL, str(values.METER_EVERY_S)))
        for each in _SAMPLED:
            if (sampled := self._text(each)) is not None and values.REGISTER not in sampled:
                changes.append((each, ",".join(values.with_register(sampled))[:1000]))
        if self._text(_CURRENCY) not in (None, currency):
            changes.append((_CURRENCY, currency))
        return changes
