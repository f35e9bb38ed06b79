"""Books what has changed in a meter's ledger to the site's load."""

from collections.abc import Iterable

from wattfare.metering.ledger import Ledger
from wattfare.metering.load import EnergySpan, Load
from wattfare_services.state import facts
from wattfare_services.state.allowance import use_allowance
from wattfare_services.state.facts import Fact
from wattfare_services.state.grid_gaps import find_gaps, part_in
from wattfare_services.state.session import Session
from wattfare_services.state.site import BuildingMeter, SiteState

# Over less time, a power says more of the readings' stamps than of the car.
_MIN_SPAN_S = 30


def add_spans(
    site_state: SiteState, load: Load, spans: Iterable[EnergySpan], sign: int = 1
) -> list[EnergySpan]:
    """Add spans to a load, and return them as added. None reaches into a cycle that is final."""
    from_s = site_state.load_kept_from_s
    added = [
        EnergySpan(max(start, from_s), max(end, from_s), sign * mwh) for start, end, mwh in spans
    ]
    for span in added:
        load.add(span)
    return added


def add_uncounted(
    site_state: SiteState, spans: Iterable[EnergySpan], sign: int = 1
) -> list[EnergySpan]:
    """Add the chargers' energy that a meter at the grid connection has missed, as if it had not."""
    added = add_spans(site_state, site_state.load, spans, sign)
    add_spans(site_state, site_state.meters["building"].load, added)
    return added


def book(site_state: SiteState, charger_id: str, ledger: Ledger) -> list[Fact]:
    """Book the changes in a charger's ledger, and return them as facts."""
    found: list[Fact] = []
    for change in ledger.changes:
        if site_state.meters_at_grid:
            # That meter has counted this already, and the building's part is what is left.
            building = site_state.meters.setdefault("building", BuildingMeter())
            add_spans(site_state, building.load, change.load, -1)
            load_spans = add_uncounted(site_state, part_in(find_gaps(site_state), change.load))
        else:
            load_spans = add_spans(site_state, site_state.load, change.load)
        if change.unassigned:
            # Those cycles need a new statement, even if their load is the same.
            moved = add_spans(site_state, site_state.unassigned, change.unassigned)
            load_spans += [span._replace(energy_mwh=0) for span in moved]
        if (session := site_state.find_session(change.occupancy.session_id or "")) is None:
            found.append(facts.VacancyMetered(charger_id, change.load, load_spans))
            continue
        for span in change.billed:
            if span.end_s - span.start_s >= _MIN_SPAN_S:
                session.highest_kw = max(session.highest_kw, span.power_kw)
        found.append(facts.Metered(session, change.billed, change.since_s, load_spans))
        if session.is_over:
            found += [facts.Ended(session), *use_allowance(site_state, session)]
    ledger.changes = []
    if ledger.meter.shown_kw > ledger.shown_before_kw:
        ledger.shown_before_kw = ledger.meter.shown_kw
        found += _report_rating(site_state, charger_id, ledger.meter.shown_kw)
    return found


def _report_rating(site_state: SiteState, charger_id: str, shown_kw: float) -> list[Fact]:
    if (charger := site_state.chargers.get(charger_id)) is None:
        return []
    message = (
        f"the charger's rating is {charger.rating_kw:g} kW, but its meter shows a steady "
        f"{shown_kw:g} kW. The readings are billed; correct power_kw in the site file"
    )
    wired = site_state.site.wired(charger_id)
    stronger = wired.charger.model_copy(update={"power_kw": shown_kw})
    site_state.set_other_charger(charger_id, wired._replace(charger=stronger))
    session: Session | None = site_state.open_sessions.get(charger.session_id or "")
    found: list[Fact] = [] if session is None else [facts.RatingExceeded(session)]
    return [*found, facts.Irregularity("rating-wrong", message, session, charger_id)]
