"""One service following one partition of the journal. It does no I/O, so both runtimes use it."""

from dataclasses import dataclass, replace
from typing import Generic

from wattfare_schemas.codec import Code
from wattfare_schemas.inbound import SiteConfigured
from wattfare_schemas.journal import Claim, Decision, Received, Record
from wattfare_schemas.outbound import Outbound, Progress
from wattfare_services.handling.admission import admit, open_roster
from wattfare_services.handling.handler import Handler, State
from wattfare_services.handling.letters import refusal
from wattfare_services.handling.session import Closed, Fact, Ticked
from wattfare_services.runtime import snapshot
from wattfare_services.runtime.snapshot import Fence, Hosted, Snapshot


class Fenced(Exception):
    """This follower's decisions no longer stand, so its state is void."""


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """It may be stored only once the claim's first `decisions` stand and are published."""

    position: int
    decisions: int
    data: bytes


class Follower(Generic[State]):
    """To start: append a claim, `scan` the records from `position` up to it, then `handle` every
    record from `position` on. Append what collects in `decided`; publish what is in `standing`.
    Sites that have ended collect in `closed`.
    """

    def __init__(self, handler: Handler[State], claim: int, checkpoint: bytes | None) -> None:
        self.handler, self.claim = handler, claim
        self._now: Snapshot[State] = (
            Snapshot() if checkpoint is None else snapshot.load(checkpoint, handler)
        )
        self.decided: list[Decision] = []
        self.standing: list[Decision] = []
        self.closed: list[Hosted[State]] = []
        self._decisions = 0
        self._scan_fence = replace(self._fence(handler.name))
        self._logged: dict[int, Decision] = {}
        self._last_logged = -1

    @property
    def position(self) -> int:
        return self._now.position

    @property
    def sites(self) -> dict[str, Hosted[State]]:
        return self._now.sites

    @property
    def is_settled(self) -> bool:
        """Whether every decision made so far has been read back."""
        return self._stand(self._decisions)

    def scan(self, offset: int, record: Record) -> None:
        """Find what earlier owners decided, for that must never be decided again."""
        if isinstance(record, Received) or record.service != self.handler.name:
            return
        if isinstance(record, Claim):
            self._scan_fence = Fence(offset)
        elif self._scan_fence.admit(record) and record.input_offset >= self.position:
            self._logged[record.input_offset] = record
            self._last_logged = record.input_offset

    def handle(self, offset: int, record: Record) -> None:
        if offset != self._now.position:
            raise AssertionError(f"got journal offset {offset}, not {self._now.position}")
        self._now.position += 1
        if isinstance(record, Received):
            if self._is_new(record):
                self._receive(offset, record)
        elif isinstance(record, Decision):
            self._read_decision(offset, record)
        elif record.service == self.handler.name and offset > self.claim:
            raise Fenced(f"{record.worker} has claimed the partition")
        else:
            self._now.fences[record.service] = Fence(offset)

    def checkpoint(self) -> Checkpoint:
        data = snapshot.dump(self._now, self.handler)
        return Checkpoint(self.position, self._decisions, data)

    def vouches_for(self, checkpoint: Checkpoint) -> bool:
        return self._stand(checkpoint.decisions)

    def _stand(self, decisions: int) -> bool:
        fence = self._fence(self.handler.name)
        return fence.claim == self.claim and fence.decisions >= decisions

    def _fence(self, service: str) -> Fence:
        return self._now.fences.get(service) or Fence()

    def _is_new(self, record: Received) -> bool:
        """Intake may append a record again after a restart, but always in its source's order."""
        if record.offset <= self._now.sources.get(record.source, -1):
            return False
        self._now.sources[record.source] = record.offset
        return True

    def _read_decision(self, offset: int, decision: Decision) -> None:
        fence = self._fence(decision.service)
        if not fence.admit(decision):
            if decision.claim == self.claim and decision.sequence > fence.decisions:
                raise Fenced("one of its decisions never reached the journal")
        elif decision.service == self.handler.name:
            self.standing.append(decision)
        elif (site := self._site_of(decision)) is not None:
            for output in decision.outputs:
                self.handler.apply(site.state, site.roster, output)
            if self.handler.awaits(site.state):
                self._decide(offset, site, [] if site.closed_at is None else [Closed()], None)

    def _site_of(self, decision: Decision) -> Hosted[State] | None:
        if (site := self.sites.get(decision.site_id)) and decision.input_offset >= site.since:
            return site
        for site in self._now.closing:
            is_its = site.since <= decision.input_offset <= (site.closed_at or 0)
            if is_its and site.roster.site.id == decision.site_id:
                return site
        return None

    def _receive(self, offset: int, record: Received) -> None:
        event = record.event
        site = self.sites.get(event.site_id)
        if site is None:
            if not isinstance(event, SiteConfigured):
                self._refuse(offset, record, "unknown-site", "the site is closed")
                return
            roster = open_roster(event, record.received_at)
            site = self.sites[event.site_id] = Hosted(offset, roster, self.handler.state_type())
        step = None if site.roster.live else event.step
        if step is None:
            self._take(offset, site, [record], None)
        elif step.number > site.next_step:
            self._refuse(offset, record, "out-of-step", f"step {site.next_step} comes first")
        elif step.number == site.next_step:
            site.held.setdefault(step.index, record)
            if len(site.held) >= step.count:
                records = [site.held[index] for index in sorted(site.held)]
                site.held, site.next_step = {}, step.number + 1
                self._take(offset, site, records, step.number)

    def _take(
        self, offset: int, site: Hosted[State], records: list[Received], step: int | None
    ) -> None:
        facts: list[Fact] = []
        for record in records:
            facts += admit(site.roster, record.event, record.received_at)
        self.handler.observe(site.state, site.roster, facts)
        self._decide(offset, site, facts, step)

    def _decide(
        self, offset: int, site: Hosted[State], facts: list[Fact], step: int | None
    ) -> None:
        handler, roster = self.handler, site.roster
        kinds = {type(fact) for fact in facts}
        outputs = self._logged_outputs(offset)
        if outputs is None:
            outputs = handler.decide(site.state, roster, facts)
            if step is not None:
                outputs.append(
                    Progress(
                        **roster.header(f"progress:{handler.name}:{step}"),
                        service=handler.name,
                        step=step,
                        output_ids=tuple(o.id for o in outputs if o.type != "setpoint-removed"),
                    )
                )
            if outputs or Ticked in kinds:
                self._log(offset, roster.site.id, outputs)
        for output in outputs:
            handler.apply(site.state, roster, output)
        if Closed in kinds:
            self._close(offset, site)

    def _close(self, offset: int, site: Hosted[State]) -> None:
        if site.closed_at is None:
            site.closed_at = offset
            self._now.closing.append(self.sites.pop(site.roster.site.id))
        if not self.handler.awaits(site.state):
            self._now.closing = [each for each in self._now.closing if each is not site]
            if offset > self._last_logged:
                self.closed.append(site)

    def _logged_outputs(self, offset: int) -> list[Outbound] | None:
        """An input before the last one decided, with no decision of its own, had no outputs."""
        if offset > self._last_logged:
            return None
        decision = self._logged.pop(offset, None)
        return [] if decision is None else list(decision.outputs)

    def _refuse(self, offset: int, record: Received, code: Code, reason: str) -> None:
        if self.handler.reports_refusals and self._logged_outputs(offset) is None:
            letter_id = f"dead-letter:{record.source.replace('/', ':')}:{record.offset}"
            letter = refusal(record.event, letter_id, record.received_at, code, reason)
            self._log(offset, record.event.site_id, [letter])

    def _log(self, offset: int, site_id: str, outputs: list[Outbound]) -> None:
        self.decided.append(
            Decision(
                service=self.handler.name,
                claim=self.claim,
                sequence=self._decisions,
                input_offset=offset,
                site_id=site_id,
                outputs=tuple(outputs),
            )
        )
        self._decisions += 1
