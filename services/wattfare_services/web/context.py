"""What a request is served with, and the events that it can send and wait for."""

import contextlib
from dataclasses import dataclass

from fastapi import HTTPException

from wattfare_schemas import inbound
from wattfare_schemas.inbound import Inbound
from wattfare_schemas.outcomes import Outcome
from wattfare_schemas.signals import Limit, LimitRemoved
from wattfare_schemas.stations import LimitTestResult
from wattfare_services.client.commands import send_command
from wattfare_services.client.history.queries import SiteHistory
from wattfare_services.client.site_view import NoSite, SiteView
from wattfare_services.io.credentials_file import Principal
from wattfare_services.runtime.bus import Bus, NotStored
from wattfare_services.web.actions import ActionLog
from wattfare_services.web.claims import SessionClaims
from wattfare_services.web.overview import history_for
from wattfare_services.web.phone_groups import PhoneGroups
from wattfare_services.web.printed_codes import PrintedCodes
from wattfare_services.web.service import DemoControls, WebService

ANSWER_WITHIN_S = 5.0


class RefusedByServices(HTTPException):
    """An event was stored, and the services refused it."""


@dataclass(frozen=True, slots=True)
class WebContext:
    """One request's site, and who is asking.

    Attributes:
        base: What the addresses of the site's pages begin with.
        who: None for a driver.
    """

    service: WebService
    view: SiteView
    base: str
    who: Principal | None

    @property
    def bus(self) -> Bus:
        """The public topics."""
        return self.service.bus

    @property
    def history(self) -> SiteHistory:
        """The site's history, as far as whoever is asking may see it."""
        return history_for(self.view, self.who)

    @property
    def codes(self) -> PrintedCodes:
        """The secrets in the site's QR codes."""
        return PrintedCodes(self.service.store, self.view)

    @property
    def claims(self) -> SessionClaims:
        """Which phone has which of the site's sessions."""
        return SessionClaims(self.service.store, self.view)

    @property
    def groups(self) -> PhoneGroups:
        """Which phone is in which of the site's groups."""
        return PhoneGroups(self.service.store, self.view, self.service.wrong_codes)

    @property
    def actions(self) -> ActionLog:
        """What the site's operators have done."""
        return ActionLog(self.service.store, self.view.site.id)

    @property
    def demo(self) -> DemoControls | None:
        """The site's simulated cars, if it has any."""
        return self.service.demo if self.view is self.service.views.first() else None

    def is_removed(self, charger_id: str) -> bool:
        """Whether a charger is off the site file, and still has power kept free for it."""
        wanted: dict[str, str | None] = {"state": "open", "kind": "removed-charger-live"}
        return bool(self.history.alerts(wanted | {"charger": charger_id}, None, 1).items)

    def record(self, action: str, about: str, command: Inbound | None = None) -> None:
        """Record an operator's action. Do so first, so that none is taken without a record."""
        assert self.who is not None
        self.actions.add(self.who.name, action, about, command.id if command else None)

    async def report_refusal(self, path: str, detail: str, charger_id: str | None = None) -> None:
        """Tell the operator of a request that was not stored. A flood is told once a minute."""
        notices = self.service.notices
        if not notices.wait_s(self.view.site_id):
            notices.take(self.view.site_id)
            message = f"a request to {path} was refused: {detail}"
            with contextlib.suppress(NotStored, NoSite):
                own_id = charger_id if self.view.rating_kw(charger_id or "") else None
                await self.bus.publish([self.view.notice("request-refused", message, own_id)])

    async def send(self, event: Inbound) -> Outcome | None:
        """Store a command, and return its outcome, or None if that is slow to come.

        Raises status 409 if the services refuse it.
        """
        outcome = await send_command(self.bus, self.view, event, ANSWER_WITHIN_S)
        if outcome is not None and outcome.result == "refused":
            raise RefusedByServices(409, outcome.reason)
        return outcome

    async def correct(self, event: inbound.Correction) -> Outcome | None:
        """Store a correction, and return its outcome."""
        if self.view.history.receipt(event.session_id) is None:
            raise HTTPException(404, f"session {event.session_id!r} has no receipt")
        energy = "its disputed energy" if event.unassigned_id is None else "unassigned energy"
        if event.energy_wh is not None:
            energy = f"{event.energy_wh / 1000:g} kWh"
        self.record("correct-receipt", f"session {event.session_id}, with {energy}", event)
        return await self.send(event)

    async def write_off(self, part_id: str) -> Outcome | None:
        """Write a part of the unassigned energy off, and return the outcome once it is gone."""
        if (part := self.view.unassigned_part(part_id)) is None:
            raise HTTPException(404, "no such energy is unassigned")
        event = inbound.WriteOff(**self.view.header(), unassigned_id=part.id)
        about = f"{part.energy_wh / 1000:g} kWh at charger {part.charger_id}"
        self.record("write-off", about, event)
        if outcome := await self.send(event):
            await self.view.until(
                lambda: part != self.view.unassigned_part(part.id), ANSWER_WITHIN_S
            )
        return outcome

    async def acknowledge(self, event: inbound.Acknowledgement) -> Outcome | None:
        """Store an acknowledgement, and return its outcome once the alert shows it."""
        history = self.history
        if (before := history.alert(event.alert_id)) is None:
            raise HTTPException(404, "no such alert is known")
        assert self.who is not None
        # Every user of the site may read its log.
        about = "An alert of the server." if before.of_server else before.message
        about += f" For {event.by}." if event.by else ""
        self.record("acknowledge", about, event)
        outcome = await self.send(event.model_copy(update={"by": event.by or self.who.name}))
        if outcome is not None and outcome.result == "done":
            await self.view.until(lambda: history.alert(event.alert_id) != before, ANSWER_WITHIN_S)
        return outcome

    async def change_limit(self, event: Limit | LimitRemoved) -> Outcome | None:
        """Set a cap or remove one, and return the outcome once the cap's report shows it."""
        key = event.limit_id or event.id
        if isinstance(event, Limit):
            self.record("set-limit", f"limit {key}, of {event.limit_kw:g} kW", event)
        elif key in self.view.limits:
            self.record("remove-limit", f"limit {key}", event)
        else:
            raise HTTPException(404, "the site has no such limit")
        outcome = await self.send(event)

        def is_shown() -> bool:
            report = self.view.limits.get(key)
            return bool(outcome and report and report.revision >= (outcome.limit_revision or 0))

        is_done = outcome is not None and bool(await self.view.until(is_shown, ANSWER_WITHIN_S))
        return outcome if is_done else None

    async def test_limit(self, charger_id: str) -> LimitTestResult | None:
        """Have the gateway test a charger, and return the result unless that is slow to come."""
        if self.view.rating_kw(charger_id) is None:
            raise HTTPException(404, f"the site has no charger {charger_id!r}")
        if not any(
            s.is_connected and charger_id in s.charger_ids for s in self.view.stations.values()
        ):
            raise HTTPException(409, f"charger {charger_id!r} is not connected by OCPP")
        self.record("test-limit", f"charger {charger_id}")
        event = inbound.LimitTest(**self.view.header(), charger_id=charger_id)

        def result() -> LimitTestResult | None:
            tests = (test for each in self.view.stations.values() for test in each.tests)
            return next((test for test in tests if test.test_id == event.id), None)

        await self.bus.publish([event])
        return await self.view.until(result, ANSWER_WITHIN_S)
