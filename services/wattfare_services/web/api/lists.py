"""The routes of the HTTP API that give lists, a page at a time."""

import re
from datetime import datetime
from typing import Annotated, Generic, Literal, TypeVar

from fastapi import APIRouter, Depends, HTTPException, Query
from pydantic import BaseModel, Field

from wattfare.clock import STEP_S, to_datetime
from wattfare_schemas import outbound
from wattfare_schemas.alerts import AlertState
from wattfare_schemas.sessions import UnassignedPart
from wattfare_services.client.history.queries import Cursor, Page, SessionFilter, Span
from wattfare_services.web import overview
from wattfare_services.web.access import ApiWeb, Program, whole_history
from wattfare_services.web.actions import Action
from wattfare_services.web.api.models import PROBLEMS
from wattfare_services.web.periods import AskedPeriod, metered_part
from wattfare_services.web.service import Service

Item = TypeVar("Item")
MAX_PAGE_ITEMS = 1_000
router = APIRouter(responses=PROBLEMS)
all_sites_router = APIRouter(responses=PROBLEMS)
_FROM_HISTORY = [Depends(whole_history)]


class Listing(BaseModel, Generic[Item]):
    """One page of a list."""

    items: list[Item]
    next: str | None = Field(description="Give it as `after` for the next page. Null at the end.")


class QuarterHour(BaseModel):
    """The site's mean power in a quarter hour."""

    start: datetime
    power_kw: float


class Paging:
    """The query parameters that choose a page."""

    def __init__(
        self,
        after: Annotated[str, Query(description="The `next` of the page before.")] = "",
        limit: Annotated[int, Query(ge=1, le=MAX_PAGE_ITEMS)] = 100,
    ) -> None:
        self._after = after
        self.limit = limit

    def cursor(self, parts: int = 1) -> Cursor | None:
        """The place that `after` stands for, in a list that is ordered by so many columns."""
        if not self._after:
            return None
        if not re.fullmatch("_".join([r"-?\d{1,18}"] * parts), self._after, re.ASCII):
            raise HTTPException(422, "after must be the `next` of an earlier page of this list")
        return tuple(map(int, self._after.split("_")))

    def cut(self, items: list[Item]) -> Page[Item]:
        """Take the page from a short list that is at hand."""
        first = max((self.cursor() or (0,))[0], 0)
        end = first + self.limit
        return Page(items[first:end], (end,) if end < len(items) else None)


_Paging = Annotated[Paging, Depends()]


def _listing(page: Page[Item]) -> Listing[Item]:
    return Listing(items=page.items, next=(page.next and "_".join(map(str, page.next))) or None)


@all_sites_router.get("/sites")
async def list_sites(
    service: Service, who: Program, paging: _Paging
) -> Listing[overview.SiteSummary]:
    """List the sites that the token may see, with those that most need attention first."""
    return _listing(paging.cut(overview.summarize_sites(service.views, who)))


@router.get("/chargers")
async def list_chargers(
    web: ApiWeb, paging: _Paging, status: str | None = None
) -> Listing[overview.ChargerSummary]:
    """List the chargers as they are now, in the order of the site file."""
    chargers = [overview.summarize_charger(web.view, each.id) for each in web.view.site.chargers]
    return _listing(paging.cut([each for each in chargers if status in (None, each.status)]))


@router.get("/sessions", dependencies=_FROM_HISTORY)
async def list_sessions(
    web: ApiWeb,
    paging: _Paging,
    period: AskedPeriod,
    charger_id: str | None = None,
    driver_id: str | None = None,
    group: str | None = None,
) -> Listing[outbound.Receipt]:
    """List the newest receipt of each session that is over, by its arrival."""
    wanted = SessionFilter(period.span(web.view.site), charger_id, driver_id, group)
    return _listing(web.view.history.receipts(wanted, paging.cursor(2), paging.limit))


@router.get("/unassigned")
async def list_unassigned(web: ApiWeb, paging: _Paging) -> Listing[UnassignedPart]:
    """List the energy that the chargers' meters have shown and that is nobody's, oldest first."""
    return _listing(paging.cut(web.view.unassigned_parts()))


@router.get("/statements", dependencies=_FROM_HISTORY)
async def list_statements(
    web: ApiWeb, paging: _Paging, period: AskedPeriod
) -> Listing[outbound.Statement]:
    """List the newest statement of each cycle that is over, by its start."""
    span = period.span(web.view.site)
    return _listing(web.view.history.statements(span, paging.cursor(), paging.limit))


@router.get("/load", dependencies=_FROM_HISTORY)
async def list_load(web: ApiWeb, paging: _Paging, period: AskedPeriod) -> Listing[QuarterHour]:
    """List the site's load in each quarter hour, with that of its building."""
    site = web.view.site
    span = metered_part(web.view, period.span(site))
    start_s = max(span.start_s, *(paging.cursor() or (0,)))
    end_s = min(start_s + paging.limit * STEP_S, span.end_s)
    steps = web.view.history.load_kw(Span(start_s, end_s))
    items = [QuarterHour(start=to_datetime(step_s, site.zone), power_kw=kw) for step_s, kw in steps]
    return _listing(Page(items, (end_s,) if end_s < span.end_s else None))


@router.get("/alerts", dependencies=_FROM_HISTORY)
async def list_alerts(
    web: ApiWeb,
    paging: _Paging,
    state: Literal["open", "resolved"] | None = None,
    kind: str | None = None,
    charger_id: str | None = None,
) -> Listing[AlertState]:
    """List the alerts, with the open ones first."""
    wanted = {"state": state, "kind": kind, "charger": charger_id}
    return _listing(web.history.alerts(wanted, paging.cursor(4), paging.limit))


@router.get("/dead-letters", dependencies=_FROM_HISTORY)
async def list_dead_letters(web: ApiWeb, paging: _Paging) -> Listing[outbound.DeadLetter]:
    """List the refused events, newest first."""
    return _listing(web.view.history.dead_letters(paging.cursor(), paging.limit))


@router.get("/actions")
async def list_actions(web: ApiWeb, paging: _Paging) -> Listing[Action]:
    """List what operators have done, newest first."""
    return _listing(web.actions.newest(paging.cursor(), paging.limit))


_FeedEvent = (
    outbound.PriceOffer | outbound.Receipt | outbound.Statement | outbound.Alert | AlertState
)


@router.get("/events")
async def list_events(
    web: ApiWeb,
    paging: _Paging,
    wait_s: Annotated[float, Query(ge=0, le=30, description="How long to wait for one.")] = 0,
) -> Listing[_FeedEvent]:
    """Follow the offers, receipts, statements and alerts. `next` is never null here."""
    history = web.history
    (after,) = paging.cursor() or (0,)
    await web.view.until(lambda: history.events(after, 1)[0], wait_s)
    events, last = history.events(after, paging.limit)
    return Listing[_FeedEvent].model_validate({"items": events, "next": str(last)})
