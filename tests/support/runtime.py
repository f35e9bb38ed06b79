"""Every service with a state of its own, as on a broker, but in one process and in memory."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

from wattfare.control.controllers import CONTROLLERS, Controller
from wattfare_schemas.inbound import Inbound
from wattfare_schemas.journal import Claim, Record
from wattfare_schemas.outbound import DeadLetter, Outbound
from wattfare_schemas.topics import topic_of
from wattfare_services.intake.handler import Intake, Source
from wattfare_services.runtime.journal.follower import Follower
from wattfare_services.runtime.services import handlers


class InMemory:
    """A runtime whose services can be restarted from their checkpoints."""

    def __init__(
        self,
        controllers: Mapping[str, Controller] = CONTROLLERS,
        checkpoint_records: int = 5_000,
    ) -> None:
        self._intake = Intake(controllers)
        self._handlers = handlers(controllers)
        self._checkpoint_records = checkpoint_records
        self._received = 0
        self._first_offset = 0
        self._journal: list[Record] = []
        self._checkpoints: dict[str, bytes] = {}
        self.followers: dict[str, Follower[Any]] = {}
        for service in self._handlers:
            self.restart(service)

    def send(self, events: Iterable[Inbound], now: datetime | None = None) -> list[Outbound]:
        """Handle events, and return all the outputs that follow.

        Without `now`, each event counts as received at its own timestamp.
        """
        for event in events:
            source = self._next_source(topic_of(event))
            self._journal.append(self._intake.accept(source, event, now or event.timestamp))
        return self._run()

    def send_bytes(self, topic: str, value: bytes | None, now: datetime) -> list[Outbound]:
        """Handle a record as it would come from an inbound topic."""
        checked = self._intake.check(self._next_source(topic), value, now)
        if isinstance(checked, DeadLetter):
            return [checked]
        self._journal.append(checked)
        return self._run()

    def restart(self, service: str) -> list[Outbound]:
        """Drop a service's state and recover it, and return what it publishes again."""
        claim = self._end_offset
        self._journal.append(Claim(service=service, worker="embedded"))
        stored = self._checkpoints.get(service)
        handler = self._handlers[service]
        follower = Follower(handler, claim, stored)
        for offset in range(follower.position, claim):
            follower.scan(offset, self._journal[offset - self._first_offset])
        self.followers[service] = follower
        return self._run()

    def resume(self, checkpoints: dict[str, bytes], offset: int, inputs: int) -> None:
        """Go on from stored checkpoints, which were all taken at the end of their journal."""
        self._checkpoints, self._first_offset, self._received = checkpoints, offset, inputs
        self._journal, self.followers = [], {}
        for service in self._handlers:
            self.restart(service)

    def checkpoint(self) -> None:
        """Store every service's state, and drop the journal that this makes needless."""
        self._checkpoints = {name: f.checkpoint().data for name, f in self.followers.items()}
        self._first_offset = self._end_offset
        self._journal.clear()

    @property
    def _end_offset(self) -> int:
        return self._first_offset + len(self._journal)

    def _next_source(self, topic: str) -> Source:
        self._received += 1
        return Source(topic, 0, self._received)

    def _run(self) -> list[Outbound]:
        outputs: list[Outbound] = []
        journal = self._journal
        read_to = -1
        while read_to < len(journal):
            read_to = len(journal)
            for follower in self.followers.values():
                for at in range(follower.position - self._first_offset, read_to):
                    follower.handle(self._first_offset + at, journal[at])
                journal += follower.to_append
                for decision in follower.to_publish:
                    outputs += decision.outputs
                follower.to_append.clear()
                follower.to_publish.clear()
                follower.closed_sites.clear()
        if len(self.followers) == len(self._handlers) and len(journal) >= self._checkpoint_records:
            self.checkpoint()
        return outputs
