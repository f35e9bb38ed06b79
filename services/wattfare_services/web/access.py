"""The dependencies by which a route gets its site, once the request has shown that it may."""

from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPBearer

from wattfare_services.io.credentials_file import Principal
from wattfare_services.web.context import WebContext
from wattfare_services.web.pages import base_of
from wattfare_services.web.service import Service, WebService

# It only describes the token in the OpenAPI document.
_BEARER = Depends(HTTPBearer(auto_error=False))
_HISTORY_WITHIN_S = 20


class NotSignedIn(HTTPException):
    """A page needs a sign-in, and is answered with the form for that."""


def _context(request: Request, service: WebService, who: Principal | None) -> WebContext:
    """Find the request's site. Whoever may not see it does not learn whether it exists."""
    first = service.views.first()
    site_id = request.path_params.get("site_id", first.site_id)
    if "site_id" not in request.path_params and service.views.has_lost_first:
        if request.url.path == "/":
            raise HTTPException(303, "see the list of sites", {"Location": "/sites"})
        raise HTTPException(404, "the site of this address has closed; /sites lists the others")
    if who is not None and not who.may_see(site_id):
        raise HTTPException(403, "you may not see that site; /sites and /api/v1/sites list yours")
    if who is not None and who.read_only and request.method not in ("GET", "HEAD"):
        raise HTTPException(403, "you may only read")
    if (view := first if site_id == first.site_id else service.views.get(site_id)) is None:
        raise HTTPException(404, "there is no such site")
    return WebContext(service, view, base_of(request), who)


async def _for_driver(request: Request, service: Service) -> WebContext:
    return _context(request, service, None)


async def _program(request: Request, service: Service, _: Annotated[object, _BEARER]) -> Principal:
    if (who := service.auth.program_of(request)) is None:
        detail = "send the server's WATTFARE_API_TOKEN as `Authorization: Bearer TOKEN`"
        raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
    return who


async def _operator(request: Request, service: Service) -> Principal:
    if (who := service.auth.operator_of(request)) is None:
        raise NotSignedIn(401, "sign in first")
    return who


Program = Annotated[Principal, Depends(_program)]
Operator = Annotated[Principal, Depends(_operator)]


async def _for_program(request: Request, service: Service, who: Program) -> WebContext:
    web = _context(request, service, who)
    request.state.web = web
    return web


async def _for_operator(request: Request, service: Service, who: Operator) -> WebContext:
    return _context(request, service, who)


async def _for_either(request: Request, service: Service) -> WebContext:
    who = service.auth.program_of(request) or await _operator(request, service)
    return _context(request, service, who)


async def whole_history(service: Service) -> None:
    """Wait until the history has been read, so that no list seems shorter than it is."""
    if not await service.views.until(lambda: service.index.is_caught_up, _HISTORY_WITHIN_S):
        raise HTTPException(
            503, "the history is still being read; try again", {"Retry-After": "10"}
        )


DriverWeb = Annotated[WebContext, Depends(_for_driver)]
ApiWeb = Annotated[WebContext, Depends(_for_program)]
OperatorWeb = Annotated[WebContext, Depends(_for_operator)]
DownloadWeb = Annotated[WebContext, Depends(_for_either)]
