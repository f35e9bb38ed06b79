"""The meters of the building and its solar array, whose energy counts toward the site's peak."""

from wattfare.clock import STEP_H, STEP_S, floor_step, to_seconds
from wattfare.metering.ledger import Change, Ledger
from wattfare.metering.load import (
    METER_SIGNS,
    MWH_PER_KWH,
    MWH_PER_WH,
    BuildingMeterName,
    EnergySpan,
    to_mwh,
)
from wattfare.metering.observations import Observation, ObservationKind
from wattfare.metering.occupancy import Occupancy
from wattfare.metering.tolerance import resolution_wh
from wattfare.site.equipment import meter_sizes_kw
from wattfare_schemas.inbound import BuildingHistory, MeterReading
from wattfare_services.state import grid_gaps
from wattfare_services.state.booking import add_spans, add_uncounted
from wattfare_services.state.checks import check_ledger_age, event_time_s
from wattfare_services.state.facts import (
    BuildingMetered,
    Fact,
    HistoryReceived,
    Irregularity,
    Refused,
)
from wattfare_services.state.meter_belief import CarsDraw, PowerReading
from wattfare_services.state.site import LOAD_RETENTION_S, BuildingMeter, SiteState

# The stated highest load is an estimate, so only a reading far above it is taken for a glitch.
_OVER_STATED = 3
# A meter may sample its total and its phases a moment apart.
_PHASES_WITHIN_KW = 0.5
_CARS_WITHIN_S = 20 * 60


def _max_kw(site_state: SiteState, meter: str) -> float:
    """The highest power that is believed of a meter. It is zero if the site has no such meter."""
    size_kw = meter_sizes_kw(site_state.site.building).get(meter, 0.0)
    if meter == "building" and site_state.meters_at_grid:
        size_kw += site_state.site.capacity_kw
    return _OVER_STATED * size_kw


def _unknown(event: MeterReading | BuildingHistory) -> list[Fact]:
    setting = "solar_kw" if event.meter == "solar" else "max_kw"
    reason = f"the site has no {event.meter} meter; set building.{setting}"
    return [Refused(event, "unknown-meter", reason)]


def take_reading(site_state: SiteState, name: BuildingMeterName, event: MeterReading) -> list[Fact]:
    """Add a reading's energy to the site's load, and note the meter's present power."""
    if not (max_kw := _max_kw(site_state, name)):
        return _unknown(event)
    building = site_state.meters.setdefault(name, BuildingMeter())
    meter = building.meter
    time_s = event_time_s(site_state, event)
    if refusal := check_ledger_age(site_state, event, Ledger(meter, ()), time_s):
        return refusal
    found = _judge(site_state, building, event, time_s)
    if building.belief.doubt and building.belief.still and building.belief.still.time_s < time_s:
        # The ledger would take a frozen count for no energy, and the jump after it for a peak.
        return found
    meter.vacancies = meter.vacancies or [Occupancy.begin(None, 0, max_kw)]
    (vacancy,) = meter.vacancies
    # A lower figure in the site file must not cast doubt on what was believed.
    vacancy.rating_kw = max(vacancy.rating_kw, max_kw)
    ledger = Ledger(meter, ())
    reading = _observation(site_state, event, time_s, vacancy.stretch.last)
    gaps_before = grid_gaps.find_gaps(site_state)
    ledger.read(reading, None, ())
    load_spans = [span for change in ledger.changes for span in _book(site_state, name, change)]
    gaps = grid_gaps.find_gaps(site_state)
    for changed, sign in ((gaps - gaps_before, 1), (gaps_before - gaps, -1)):
        if changed:
            load_spans += add_uncounted(
                site_state, grid_gaps.chargers_in(site_state, changed), sign
            )
    is_newest = time_s >= building.last_reading_s and reading not in ledger.set_aside
    found.append(BuildingMetered(load_spans, is_newest and name == "building"))
    if reading in ledger.set_aside:
        reason = f"the register fell, or rose by over {max_kw:g} kW; the reading is not billed"
        return [
            *(found if load_spans else found[:-1]),
            Refused(event, "implausible-reading", reason),
        ]
    building.metered_from_s = min(building.metered_from_s, time_s)
    building.known_from_s = min(building.known_from_s, time_s)
    if is_newest:
        _note_power(building, event, time_s, max(max_kw, meter.shown_kw))
    if meter.shown_kw > ledger.shown_before_kw:
        message = (
            f"the {name} meter shows a steady {meter.shown_kw:g} kW, far above the "
            "site file's figure. The readings are billed; correct the site file"
        )
        found.append(Irregularity("rating-wrong", message))
    return found


def _judge(
    site_state: SiteState, building: BuildingMeter, event: MeterReading, time_s: int
) -> list[Fact]:
    """Decide whether a live meter's power is believed, and tell its sender once it is not."""
    power_kw = _power_kw(event)
    if not site_state.is_live or time_s < building.last_reading_s:
        return []
    belief = building.belief
    if power_kw is None:
        belief.take_count(event.register_wh, time_s, site_state.now_s)
        return []
    was_believed = belief.doubt is None
    has_cars = event.meter == "building" and site_state.meters_at_grid
    reading = PowerReading(time_s, power_kw, event.register_wh, event.phases_kw)
    belief.take(reading, site_state.now_s, _cars_draw(site_state, time_s) if has_cars else None)
    if was_believed and belief.doubt:
        reason = f"the {event.meter} meter {belief.doubt.reason}, so its power is not believed"
        return [Refused(event, "implausible-reading", reason)]
    return []


def _power_kw(event: MeterReading) -> float | None:
    """A reading's power. If its phases add up to more, that is the safer word."""
    if event.phases_kw is None or event.meter == "solar":
        return event.power_kw
    phases_kw = round(sum(event.phases_kw), 3)
    is_short = event.power_kw is None or phases_kw > event.power_kw + _PHASES_WITHIN_KW
    return phases_kw if is_short else event.power_kw


def _cars_draw(site_state: SiteState, time_s: int) -> CarsDraw | None:
    """What the cars took between their last two readings, and what the solar array may give."""
    sessions = [each for each in site_state.open_sessions.values() if each.occupancy.stretch.own]
    last = [(each.occupancy.stretch.own[-1], each.occupancy.stretch.count_mwh) for each in sessions]
    last = [
        (span, mwh) for span, mwh in last if time_s - _CARS_WITHIN_S <= span.start_s < span.end_s
    ]
    if not last or site_state.site.building is None:
        return None
    start_s = min(span.start_s for span, _ in last)
    end_s = max(span.end_s for span, _ in last)
    energy_wh = sum(
        max(span.energy_mwh / MWH_PER_WH - resolution_wh((mwh or 0) / MWH_PER_WH), 0)
        for span, mwh in last
    )
    solar = site_state.meters.get("solar", BuildingMeter())
    solar_kw = site_state.site.building.solar_kw
    if solar.last_reading_s >= start_s and not solar.belief.doubt:
        solar_kw = max((each.power_kw for each in solar.belief.since(start_s)), default=solar_kw)
    return CarsDraw(start_s, end_s, energy_wh, solar_kw)


def _observation(
    site_state: SiteState, event: MeterReading, time_s: int, last: Observation | None
) -> Observation:
    """A reading as the ledger stores it, with the power by which a gap beside it is estimated."""
    power_kw = event.power_kw
    if power_kw is not None and event.meter == "building" and site_state.meters_at_grid:
        power_kw = grid_gaps.without_chargers_kw(site_state, power_kw, time_s)
        if event.resumed and last is not None and last.power_kw is not None:
            # The chargers may have been away too, and then their power is not known yet.
            power_kw = min(power_kw, last.power_kw)
    kind: ObservationKind = "resumed" if event.resumed else "unnamed"
    return Observation(time_s, to_mwh(event.register_wh), kind, power_kw)


def _note_power(building: BuildingMeter, event: MeterReading, time_s: int, max_kw: float) -> None:
    """Take the newest reading's power, or else the mean since the reading before."""
    stretch = building.meter.vacancies[0].stretch
    if (power_kw := _power_kw(event)) is not None and abs(power_kw) <= max_kw:
        building.power_kw = power_kw
    elif stretch.later and stretch.later[-1].end_s == time_s:
        building.power_kw = stretch.later[-1].power_kw
    elif time_s - stretch.rose_s >= STEP_S:
        building.power_kw = 0.0
    building.phases_kw = event.phases_kw
    building.last_reading_s = time_s


def _book(site_state: SiteState, name: BuildingMeterName, change: Change) -> list[EnergySpan]:
    """Book a meter's energy, and return what that adds to the site's load."""
    add_spans(site_state, site_state.meters[name].load, change.load)
    if name == "solar" and site_state.meters_at_grid:
        # The grid's meter has missed what the building took of this.
        building = site_state.meters.setdefault("building", BuildingMeter())
        add_spans(site_state, building.load, change.load)
        return []
    add_spans(site_state, site_state.unmetered, change.estimated)
    return add_spans(site_state, site_state.load, change.load, METER_SIGNS[name])


def take_history(site_state: SiteState, event: BuildingHistory) -> list[Fact]:
    """Keep a meter's past load for the forecast. It is never billed, and replaces no reading."""
    if not _max_kw(site_state, event.meter):
        return _unknown(event)
    meter = site_state.meters.setdefault(event.meter, BuildingMeter())
    until_s = min(site_state.now_s, meter.metered_from_s)
    for at, power_kw in enumerate(event.power_kw):
        step_s = floor_step(to_seconds(event.start)) + at * STEP_S
        if site_state.now_s - LOAD_RETENTION_S <= step_s <= until_s - STEP_S:
            energy_mwh = round(power_kw * STEP_H * MWH_PER_KWH) - meter.history.step_mwh(step_s)
            meter.history.add(EnergySpan(step_s, step_s + STEP_S, energy_mwh))
            meter.known_from_s = min(meter.known_from_s, step_s)
    return [HistoryReceived(event)]
