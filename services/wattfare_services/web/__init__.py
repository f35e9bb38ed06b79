"""The drivers' and the operator's pages and the HTTP API: a client of the public topics."""

from pathlib import Path

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from wattfare_services.client.view import NoSite
from wattfare_services.runtime.database import NotStored
from wattfare_services.web import api, driver, operator
from wattfare_services.web.context import Web
from wattfare_services.web.limits import Limits
from wattfare_services.web.pages import page


def add_pages(app: FastAPI, web: Web) -> None:
    app.state.web = web
    for router in (api.router, driver.router, operator.router, operator.open_router):
        app.include_router(router)
    app.mount("/static", StaticFiles(directory=Path(__file__).parent / "static"))
    app.add_middleware(Limits, web=web)
    for kind in (HTTPException, RequestValidationError, NotStored, NoSite):
        app.add_exception_handler(kind, _refuse)


async def _refuse(request: Request, error: Exception) -> Response:
    """JSON for the API and a page for people. Neither repeats what was sent."""
    status, message, headers = 503, f"{error}. Try again.", {"Retry-After": "5"}
    if isinstance(error, HTTPException):
        status, message, headers = error.status_code, error.detail, dict(error.headers or {})
    elif isinstance(error, RequestValidationError):
        problems = [
            f"{'.'.join(str(part)[:60] for part in each['loc'])}: {each['msg']}"
            for each in error.errors()[:5]
        ]
        status, message, headers = 422, "; ".join(problems), {}
    if request.url.path.startswith("/api/"):
        return JSONResponse({"detail": message}, status, headers)
    response = page("refused.html", status, message=message[:1].upper() + message[1:], code=status)
    response.headers.update(headers)
    return response
