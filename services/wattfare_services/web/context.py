"""What every request of the web service is served with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Protocol

from fastapi import Depends, HTTPException, Request

from wattfare_schemas.inbound import Inbound
from wattfare_services.client.site_view import SiteView
from wattfare_services.runtime.bus import Bus
from wattfare_services.web.auth import Authenticator
from wattfare_services.web.claims import SessionClaims

ANSWER_WITHIN_S = 5.0


class DemoControls(Protocol):
    """What a visitor can do to the simulated cars of `wattfare serve --demo`."""

    async def plug_in(self, charger_id: str) -> None:
        """Plug the visitor's car into a charger."""

    async def unplug(self, charger_id: str) -> None:
        """Unplug the car at a charger."""


@dataclass(slots=True)
class WebContext:
    """The parts of the web service that its routes use."""

    bus: Bus
    view: SiteView
    auth: Authenticator
    claims: SessionClaims
    public_url: str | None
    health_problem: Callable[[], str | None]
    demo: DemoControls | None = None

    async def publish_and_wait(self, event: Inbound, is_done: Callable[[], object]) -> bool:
        """Store an event, wait a little for its effect, and return whether that has come.

        Raises status 409 if the services refuse the event.
        """
        await self.bus.publish([event])
        await self.view.until(lambda: is_done() or event.id in self.view.refusals, ANSWER_WITHIN_S)
        if (letter := self.view.refusals.get(event.id)) is not None:
            raise HTTPException(409, letter.reason)
        return bool(is_done())


async def _get_context(request: Request) -> WebContext:
    context: WebContext = request.app.state.web
    return context


Web = Annotated[WebContext, Depends(_get_context)]
