"""The meters of the building and its solar array, whose energy counts toward the site's peak."""

from wattfare.clock import HOUR_S, STEP_H, STEP_S, floor_step, to_seconds
from wattfare.load import MWH_PER_KWH, Span
from wattfare.register import Register
from wattfare_schemas.inbound import BuildingHistory, MeterReading
from wattfare_services.handling.roster import LOAD_MEMORY_S, MEMORY_S, Roster, SideMeter
from wattfare_services.handling.session import Booked, Fact, Recalled, Refused
from wattfare_services.handling.stays import to_mwh

# The stated highest load is an estimate, so only a reading far above it is taken for a glitch.
_OVER_STATED = 3


def _most_kw(roster: Roster, meter: str) -> float:
    building = roster.site.building
    if building is None:
        return 0.0
    return _OVER_STATED * (building.solar_kw if meter == "solar" else building.most_kw)


def _unknown(event: MeterReading | BuildingHistory) -> list[Fact]:
    setting = "solar_kw" if event.meter == "solar" else "most_kw"
    reason = f"the site has no {event.meter} meter; set building.{setting}"
    return [Refused(event, "unknown-meter", reason)]


def read(roster: Roster, event: MeterReading, time_s: int) -> list[Fact]:
    if not (most_kw := _most_kw(roster, event.meter)):
        return _unknown(event)
    meter, register_mwh = (
        roster.meters.setdefault(event.meter, SideMeter()),
        to_mwh(event.register_wh),
    )
    spans: list[Span] | None = []
    if meter.register is None or meter.register.read_s < time_s - MEMORY_S:
        # Energy from so long a silence would land in cycles whose statements are final.
        meter.register = Register.start(time_s, register_mwh)
    elif (spans := meter.register.read(time_s, register_mwh, most_kw)) is None:
        reason = f"the register fell, or rose by over {most_kw:g} kW; the reading is not billed"
        return [Refused(event, "implausible-reading", reason)]
    spans = spans or []
    sign = -1 if event.meter == "solar" else 1
    for span in spans:
        meter.load.add(span)
        roster.load.add(span._replace(energy_mwh=sign * span.energy_mwh))
    meter.known_from_s = min(meter.known_from_s, time_s)
    if time_s >= meter.heard_s:
        if event.power_kw is not None and event.power_kw <= most_kw:
            meter.power_kw = event.power_kw
        elif spans:
            start_s, end_s, energy_mwh = spans[-1]
            meter.power_kw = energy_mwh / MWH_PER_KWH * HOUR_S / max(end_s - start_s, 1)
        elif time_s - meter.register.rose_s >= STEP_S:
            meter.power_kw = 0.0
        meter.heard_s = time_s
    return [Booked(spans)]


def recall(roster: Roster, event: BuildingHistory) -> list[Fact]:
    """Past load informs the forecast, and is never billed. What was metered stays as it is."""
    if not _most_kw(roster, event.meter):
        return _unknown(event)
    meter = roster.meters.setdefault(event.meter, SideMeter())
    until_s = roster.now_s if meter.register is None else meter.register.started_s
    for at, power_kw in enumerate(event.power_kw):
        step_s = floor_step(to_seconds(event.start)) + at * STEP_S
        if roster.now_s - LOAD_MEMORY_S <= step_s <= until_s - STEP_S:
            energy_mwh = round(power_kw * STEP_H * MWH_PER_KWH) - meter.past.step_mwh(step_s)
            meter.past.add(Span(step_s, step_s + STEP_S, energy_mwh))
            meter.known_from_s = min(meter.known_from_s, step_s)
    return [Recalled(event)]


def forget_before(roster: Roster, time_s: int) -> None:
    for meter in roster.meters.values():
        meter.load.forget_before(time_s)
        meter.past.forget_before(time_s)
        meter.known_from_s = max(meter.known_from_s, time_s)
        if (register := meter.register) is not None:
            register.gaps = [gap for gap in register.gaps if gap.end_s > roster.now_s - MEMORY_S]
