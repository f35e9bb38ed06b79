"""Each site and each charger at a glance, for the pages and the API alike."""

from dataclasses import replace
from decimal import Decimal

from pydantic import BaseModel, Field

from wattfare_schemas.plans import Promise
from wattfare_services.client.history.queries import SiteHistory
from wattfare_services.client.site_view import SiteView
from wattfare_services.client.site_views import SiteViews
from wattfare_services.io.credentials_file import Principal


class SiteSummary(BaseModel):
    """A site's alerts that nobody has acknowledged, and its present cycle so far."""

    id: str
    name: str
    critical_alerts: int
    warning_alerts: int
    open_alerts: int = Field(description="Of any severity, with the acknowledged ones.")
    chargers: int
    cars: int
    currency: str
    peak_kw: float | None
    unmanaged_peak_kw: float | None
    bill: Decimal | None
    saving: Decimal | None


class ChargerSummary(BaseModel):
    """A charger as it is now."""

    id: str
    rating_kw: float
    status: str = Field(description="online, offline, faulted or unavailable.")
    in_service: bool
    session_id: str | None
    closed_session_id: str | None = Field(description="Ended by the operator, with the car there.")
    driver_id: str | None
    group: str | None
    promise: Promise | None = Field(description="Null while an offer for it is still to come.")
    delivered_wh: int | None = Field(description="As metered. Null until there is a reading.")
    power_kw: float | None = Field(description="Null if a car is there, and its draw is not known.")
    limit_kw: float | None


def history_for(view: SiteView, who: Principal | None) -> SiteHistory:
    """A site's history. Only someone who may see every site sees the alerts of the server."""
    return replace(view.history, with_server=who is not None and who.sites is None)


def summarize_sites(views: SiteViews, who: Principal) -> list[SiteSummary]:
    """The sites that someone may see, with those that most need attention first."""
    sites = [_summarize_site(view, who) for view in views.all() if who.may_see(view.site_id)]
    return sorted(
        sites, key=lambda each: (-each.critical_alerts, -each.warning_alerts, -each.open_alerts)
    )


def _summarize_site(view: SiteView, who: Principal) -> SiteSummary:
    site = view.site
    peak = view.peak
    history = history_for(view, who)
    critical, warning, _ = history.unseen_alerts()
    return SiteSummary(
        id=site.id,
        name=site.name or site.id,
        critical_alerts=critical,
        warning_alerts=warning,
        open_alerts=history.count_open_alerts(),
        chargers=len(site.chargers),
        cars=len(view.promises),
        currency=site.tariff.currency,
        peak_kw=None if peak is None else peak.peak_kw,
        unmanaged_peak_kw=None if peak is None else peak.unmanaged_peak_kw,
        bill=None if peak is None else peak.bill,
        saving=None if peak is None else peak.saving,
    )


def summarize_charger(view: SiteView, charger_id: str) -> ChargerSummary:
    """Describe one of a site's chargers."""
    seen = view.charger(charger_id)
    session = None if seen.session_id is None else view.session(seen.session_id)
    record = view.records.get(seen.occupant_id or "")
    is_read = any(each.session_id in (seen.session_id, None) for each in seen.readings)
    is_read = is_read or bool(session and session.delivered_wh)
    return ChargerSummary(
        id=charger_id,
        rating_kw=view.site.ratings_kw[charger_id],
        status="online" if seen.status is None else seen.status.status,
        in_service=seen.in_service,
        session_id=seen.session_id,
        closed_session_id=None if seen.session_id else seen.occupant_id,
        driver_id=None if record is None else record.driver_id,
        group=None if session is None else session.group,
        promise=session.promise if session and (session.offers or session.is_unasked) else None,
        delivered_wh=session.delivered_wh if session and is_read else None,
        power_kw=view.power_kw(charger_id),
        limit_kw=seen.limit_kw(),
    )
