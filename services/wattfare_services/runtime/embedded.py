"""Runs every service in one process, with the journal in memory and no broker."""

from collections.abc import Iterable, Mapping

from wattfare.control.controllers import Controller
from wattfare_schemas.inbound import Inbound
from wattfare_schemas.journal import Claim, Record
from wattfare_schemas.outbound import Outbound
from wattfare_services.intake.handler import Intake, Source
from wattfare_services.runtime.journal.follower import Follower, SharedSiteState
from wattfare_services.runtime.services import handlers


class Embedded:
    """The runtime of one replay, which must be sent one step at a time.

    Records stay objects here. That skips only JSON, which carries every value exactly. The services
    share one site state, and make neither `progress` nor the running bill of an open cycle.
    """

    def __init__(self, controllers: Mapping[str, Controller]) -> None:
        self._intake = Intake(controllers)
        services = handlers(controllers, bills_open_cycle=False)
        shared = SharedSiteState()
        self._followers = [
            Follower(handler, claim, None, shared)
            for claim, handler in enumerate(services.values())
        ]
        self._unread: list[Record] = [Claim(service=name, worker="embedded") for name in services]
        self._received = 0

    def send(self, events: Iterable[Inbound]) -> list[Outbound]:
        """Handle events, each as received at its own time, and return the outputs that follow."""
        for event in events:
            self._received += 1
            source = Source("replay", 0, self._received)
            self._unread.append(self._intake.accept(source, event, event.timestamp))
        outputs: list[Outbound] = []
        while records := self._unread:
            self._unread = []
            for follower in self._followers:
                for record in records:
                    follower.handle(follower.position, record)
                self._unread += follower.to_append
                outputs += (each for decision in follower.to_publish for each in decision.outputs)
                follower.to_append.clear()
                follower.to_publish.clear()
        return outputs
