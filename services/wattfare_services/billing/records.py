"""Makes the `session` event and the `running-cost` of a live site's session."""

from wattfare.clock import to_datetime
from wattfare.metering.load import MWH_PER_WH, to_whole_wh
from wattfare.receipts import price_session
from wattfare_schemas.sessions import CostTerms, RunningCost, SessionFields, SessionRecord
from wattfare_services.billing.idle import find_idle_time
from wattfare_services.billing.state import SessionAccount
from wattfare_services.state.allowance import free_wh
from wattfare_services.state.prices import energy_prices
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState


def describe_session(
    site_state: SiteState, session: Session, account: SessionAccount, receipt_revision: int
) -> SessionFields:
    """Say where a session stands. `receipt_revision` is zero if it has no receipt."""
    offers = session.offers
    standing = [revision for revision in offers if revision <= session.request.revision]
    waiting = session.request if session.is_waiting else session.change
    count_mwh = session.occupancy.stretch.count_mwh
    return SessionFields(
        session_id=session.id,
        charger_id=session.charger_id,
        driver_id=session.driver_id,
        by_pin=session.by_pin,
        group=session.request.group,
        phase=session.phase.value,
        arrival_at=to_datetime(session.started_s),
        energy_wh=to_whole_wh(session.drawn_mwh),
        baseline_wh=None if count_mwh is None else (count_mwh - session.drawn_mwh) / MWH_PER_WH,
        is_full=session.is_full,
        has_stated_energy=session.request.has_stated_energy,
        has_stated_departure=session.request.has_stated_departure,
        is_offer_due=session.is_offer_due,
        offer_revision=max(standing, default=min(offers, default=None)),
        open_offer_revision=waiting.revision if waiting and waiting.revision in offers else None,
        choice=session.current_choice,
        by_default=session.is_default_choice,
        choice_count=len(session.agreements),
        promised_wh=session.promised_wh,
        terms=None if session.is_over else _cost_terms(site_state, session, account),
        receipt_revision=receipt_revision or None,
    )


def _cost_terms(
    site_state: SiteState, session: Session, account: SessionAccount
) -> CostTerms | None:
    if (offer := session.standing_offer) is None:
        return None
    idle = find_idle_time(site_state, session, account.power_log)
    return CostTerms(
        **offer.fees._asdict(),
        prices=tuple(energy_prices(session)),
        free_wh=free_wh(site_state, session, session.request),
        idle_s=idle.past_s,
        idle_from=None if idle.from_s is None else to_datetime(idle.from_s),
    )


def build_record(
    site_state: SiteState, fields: SessionFields, account: SessionAccount
) -> SessionRecord:
    """Make the next revision of a session's record."""
    revision = account.record_revision + 1
    header = site_state.header(f"session:{fields.session_id}:{revision}")
    return SessionRecord(**header, **dict(fields), revision=revision)


def build_running_cost(
    site_state: SiteState, fields: SessionFields, account: SessionAccount
) -> RunningCost | None:
    """Make the next revision of a session's running cost, if its terms have changed."""
    terms = fields.terms
    last = account.record
    if terms is None or (last and (last.terms, last.baseline_wh) == (terms, fields.baseline_wh)):
        return None
    idle_s = terms.idle_until_s(to_datetime(site_state.now_s))
    priced = site_state.site.tariff, terms.prices, terms.fees, fields.energy_wh
    revision = account.cost_revision + 1
    return RunningCost(
        **site_state.header(f"running-cost:{fields.session_id}:{revision}"),
        **dict(terms),
        session_id=fields.session_id,
        revision=revision,
        energy_wh=fields.energy_wh,
        baseline_wh=fields.baseline_wh,
        amount=price_session(*priced, free_wh=terms.free_wh, idle_s=idle_s).amount,
    )
