"""The operator's page for connecting stations, and for testing that they take limits."""

from typing import Annotated

from fastapi import APIRouter, Form, Request
from fastapi.responses import Response

from wattfare_services.web.access import OperatorWeb
from wattfare_services.web.operator.routes import operator_page
from wattfare_services.web.pages import redirect

_SHOWN_STRANGERS = 20

router = APIRouter(prefix="/operator/commissioning", include_in_schema=False)


@router.get("")
async def commissioning(request: Request, web: OperatorWeb, waiting: bool = False) -> Response:
    """Show each station and its chargers, and the connections that were refused."""
    view = web.view
    stations = view.known_stations()
    seen_ids = {key for each in stations for key in each.charger_ids}
    others = [key for key in view.site.ratings_kw if key not in seen_ids]
    alerts = web.history.alerts({"state": "open"}, None, 10_000).items
    return operator_page(
        request,
        web,
        "commissioning.html",
        stations=stations,
        strangers=[*view.strangers.values()][::-1][:_SHOWN_STRANGERS],
        described=[key for key in others if view.charger(key).about],
        unseen=[key for key in others if not view.charger(key).about],
        seen=view.charger,
        alerted={(each.charger_id, each.kind) for each in alerts},
        overdrew={a.charger_id for a in view.alerts.values() if a.kind == "limit-ignored"},
        is_waiting=waiting,
    )


@router.post("")
async def run_test(web: OperatorWeb, charger: Annotated[str, Form()]) -> Response:
    """Test a charger, and go back to its place on the page."""
    query = "" if await web.test_limit(charger) else "?waiting=1"
    place = "" if query else f"#charger-{list(web.view.site.ratings_kw).index(charger)}"
    return redirect(f"{web.base}/operator/commissioning{query}{place}")
