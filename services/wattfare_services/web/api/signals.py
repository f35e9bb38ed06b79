"""The routes of the HTTP API for signals from the grid: market prices, and caps on the import."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, HTTPException, Response
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from wattfare.errors import explain
from wattfare.fields import Id
from wattfare_schemas.base import Timestamp
from wattfare_schemas.signals import (
    MAX_PRICES,
    Limit,
    LimitRemoved,
    LimitReport,
    MarketPrice,
    Prices,
)
from wattfare_services.web.access import ApiWeb
from wattfare_services.web.api import models

router = APIRouter(responses=models.PROBLEMS)


class LimitBody(BaseModel):
    """A cap on the site's import for a time. It replaces any with the same id."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    id: Id
    start: Timestamp | None = Field(None, description="Left out, now.")
    end: Timestamp | None = Field(None, description="Left out, it holds until it is removed.")
    limit_kw: float
    charger_ids: tuple[Id, ...] = Field((), description="To cap these, and not the whole import.")


class LimitList(BaseModel):
    """The caps that are ahead, and those of the last week, by their starts."""

    items: list[LimitReport]


_STORED: dict[int | str, dict[str, Any]] = {202: {"description": "Stored, but not yet answered."}}


async def _report(
    web: ApiWeb, event: Limit | LimitRemoved, response: Response
) -> LimitReport | None:
    outcome = await web.change_limit(event)
    response.status_code = 200 if outcome else 202
    return web.view.limits[event.limit_id or ""] if outcome else None


@router.post("/prices", status_code=202)
async def post_prices(
    body: Annotated[list[MarketPrice], Body(min_length=1, max_length=MAX_PRICES)], web: ApiWeb
) -> models.StoredResponse:
    """Give market prices. Each replaces what was known of its time."""
    event = Prices(**web.view.header(), prices=tuple(body))
    await web.send(event)
    return models.StoredResponse(stored=len(body))


@router.post("/limits", responses=_STORED)
async def post_limit(body: LimitBody, web: ApiWeb, response: Response) -> LimitReport | None:
    """Cap the site's import for a time. The answer is the cap's report."""
    fields = dict(body) | {"limit_id": body.id} | web.view.header()
    try:
        event = Limit.model_validate(fields)
    except ValidationError as error:
        raise HTTPException(422, explain(error)) from None
    return await _report(web, event, response)


@router.delete("/limits/{limit_id:path}", responses=_STORED)
async def delete_limit(limit_id: str, web: ApiWeb, response: Response) -> LimitReport | None:
    """End a cap now, or call it off. The answer is its report."""
    return await _report(
        web, LimitRemoved.model_construct(**web.view.header(), limit_id=limit_id), response
    )


@router.get("/limits")
async def get_limits(web: ApiWeb) -> LimitList:
    """List the caps, with how well each has been kept."""
    return LimitList(items=sorted(web.view.limits.values(), key=lambda cap: cap.start))
