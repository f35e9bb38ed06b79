"""What is asked of a charger, and set on it, when it connects."""

import contextlib
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from ocpp.v16 import call

from wattfare_services.gateway import profiles, values
from wattfare_services.gateway.forms import Form, Place
from wattfare_services.gateway.link import Link

# The answer, with no fields if the charger gave an error. Raises TimeoutError if it gave nothing.
Ask = Callable[[Any], Awaitable[Any]]

USUAL_FORM = Form("A", False, 6)
_MOST_PERIODS = 24
_PLACES: dict[str, Place] = {
    "TxProfile": "transaction",
    "TxDefaultProfile": "connector",
    "ChargePointMaxProfile": "ceiling",
}
_METER_EVERY_S = 60
_REGISTER = "Energy.Active.Import.Register"
_INTERVAL, _SAMPLED = "MeterValueSampleInterval", "MeterValuesSampledData"
_KEYS = [
    "SupportedFeatureProfiles",
    "ChargingScheduleAllowedChargingRateUnit",
    "ChargingScheduleMaxPeriods",
    _INTERVAL,
    _SAMPLED,
]


class SetUp(NamedTuple):
    """`changes` to its configuration are yet to be sent. They can wait, and its limits cannot."""

    form: Form
    changes: list[Any]


async def optional(ask: Ask, request: Any) -> Any:
    """Some chargers ignore what they do not know."""
    with contextlib.suppress(TimeoutError):
        return await ask(request)
    return None


async def set_up(link: Link, ask: Ask) -> SetUp:
    station, transactions = link.station, link.shared.transactions
    answer = await optional(ask, call.GetConfiguration(_KEYS))
    said = {
        values.text(each.get("key")).lower(): values.text(each.get("value"), 1000)
        for each in values.objects(answer and answer.configuration_key)
    }
    features, units, periods, interval, sampled = (said.get(key.lower(), "") for key in _KEYS)
    is_amps = "current" in units.lower() or units in ("A", "")
    most = min(max(values.whole(periods) or USUAL_FORM.most_periods, 1), _MOST_PERIODS)
    unit, place = station.unit or ("A" if is_amps else "W"), _PLACES[station.purpose]
    if place == "ceiling" and len(station.connectors) > 1:
        place = "connector"
    form = Form(unit, station.relative, station.most_periods or most, place=place)
    link.learn(smart_charging="smartcharging" in features.lower() if features else None)
    was_commanded, changes = transactions.was_commanded(station.id), []
    if link.shared.view.site.control.watch_only:
        for connector in link.connectors if was_commanded else ():
            for profile_id in profiles.profile_ids(connector):
                await ask(call.ClearChargingProfile(id=profile_id))
        transactions.set_commanded(station.id, False)
        return SetUp(form, [])
    # An old profile with a higher stack level would override ours. But a car would draw freely
    # until its profile is back, so after the first time, only an idle charger's boot clears them.
    is_idle = not any(transactions.open_on(station.id, each) for each in link.connectors)
    if not was_commanded or (link.boots and is_idle):
        await optional(ask, call.ClearChargingProfile())
    transactions.set_commanded(station.id, True)
    if not 0 < (values.whole(interval) or 0) <= _METER_EVERY_S:
        changes.append(call.ChangeConfiguration(_INTERVAL, str(_METER_EVERY_S)))
    if _SAMPLED.lower() in said and _REGISTER not in sampled:
        changes.append(call.ChangeConfiguration(_SAMPLED, f"{_REGISTER},{sampled}".strip(",")))
    return SetUp(form, changes)
