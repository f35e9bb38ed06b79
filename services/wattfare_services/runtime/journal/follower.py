"""Runs one service's handler over one partition of the journal. It does no I/O itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple

from wattfare_schemas.codec import RefusalCode
from wattfare_schemas.inbound import SiteConfigured, Tick
from wattfare_schemas.journal import Claim, Decision, Received, Record
from wattfare_schemas.outbound import Outbound, Progress
from wattfare_services.runtime.journal import snapshot
from wattfare_services.runtime.journal.snapshot import Fence, PartitionState, TrackedSite
from wattfare_services.state.admission import admit
from wattfare_services.state.configuration import open_site
from wattfare_services.state.dead_letters import build_dead_letter
from wattfare_services.state.facts import Closed, Fact, Ticked
from wattfare_services.state.handler import Handler, State
from wattfare_services.state.site import SiteState


class Fenced(Exception):
    """Another worker owns the partition now, or a decision was lost. The follower must stop."""


class Checkpoint(NamedTuple):
    """A follower's state as bytes.

    It may be stored only once the first `decisions` of the claim are valid and published.
    """

    position: int
    decisions: int
    data: bytes


@dataclass(slots=True)
class SharedSiteState:
    """A replay's one site state, and the facts of the input at `offset`, for all its followers.

    The first follower to reach an input admits it. All must have it before any gets the next.
    """

    site_state: SiteState | None = None
    offset: int = -1
    new_facts: tuple[Fact, ...] = ()


class Follower(Generic[State]):
    """Feeds the journal's records to a handler, and collects what the caller must then send.

    To start one, append a claim, `scan` the records from `position` up to that claim, and then
    `handle` every record from `position` on.

    Attributes:
        to_append: New decisions, which the caller appends to the journal.
        to_publish: Decisions that were read back as valid, whose outputs the caller publishes.
        closed_sites: Sites that have ended, for the caller to take their last metrics.
    """

    def __init__(
        self,
        handler: Handler[State],
        claim: int,
        stored: bytes | None,
        shared: SharedSiteState | None = None,
    ) -> None:
        self._shared = shared
        self.handler = handler
        self.claim = claim
        self._state = PartitionState[State]() if stored is None else snapshot.load(stored, handler)
        self.to_append: list[Decision] = []
        self.to_publish: list[Decision] = []
        self.closed_sites: list[TrackedSite[State]] = []
        self._decisions = 0
        self._scan_fence = replace(self._fence(handler.name))
        self._logged: dict[int, Decision] = {}
        self._last_logged = -1

    @property
    def position(self) -> int:
        """The offset of the next record to handle."""
        return self._state.position

    @property
    def sites(self) -> dict[str, TrackedSite[State]]:
        """The open sites, by id."""
        return self._state.sites

    @property
    def is_settled(self) -> bool:
        """Whether every decision made so far has been read back."""
        return self._are_valid(self._decisions)

    def scan(self, offset: int, record: Record) -> None:
        """Note what an earlier owner decided, since that must never be decided again."""
        if isinstance(record, Received) or record.service != self.handler.name:
            return
        if isinstance(record, Claim):
            self._scan_fence = Fence(offset)
        elif self._scan_fence.admit(record) and record.input_offset >= self.position:
            self._logged[record.input_offset] = record
            self._last_logged = record.input_offset

    def handle(self, offset: int, record: Record) -> None:
        """Take the journal's next record. Raises `Fenced` if this follower must stop."""
        if offset != self._state.position:
            raise AssertionError(f"got journal offset {offset}, not {self._state.position}")
        self._state.position += 1
        if isinstance(record, Received):
            if self._is_new(record):
                self._receive(offset, record)
        elif isinstance(record, Decision):
            self._read_decision(offset, record)
        elif record.service == self.handler.name and offset > self.claim:
            raise Fenced(f"{record.worker} has claimed the partition")
        else:
            self._state.fences[record.service] = Fence(offset)

    def checkpoint(self) -> Checkpoint:
        """Serialise the state as it is now."""
        data = snapshot.dump(self._state, self.handler)
        return Checkpoint(self.position, self._decisions, data)

    def may_store(self, checkpoint: Checkpoint) -> bool:
        """Whether every decision in a checkpoint has been read back as valid."""
        return self._are_valid(checkpoint.decisions)

    def _are_valid(self, decisions: int) -> bool:
        fence = self._fence(self.handler.name)
        return fence.claim == self.claim and fence.decisions >= decisions

    def _fence(self, service: str) -> Fence:
        return self._state.fences.get(service) or Fence()

    def _is_new(self, record: Received) -> bool:
        """Whether an input is no repeat.

        Intake may append one again, but keeps its source's order.
        """
        if record.offset <= self._state.source_offsets.get(record.source, -1):
            return False
        self._state.source_offsets[record.source] = record.offset
        return True

    def _read_decision(self, offset: int, decision: Decision) -> None:
        fence = self._fence(decision.service)
        if not fence.admit(decision):
            if decision.claim == self.claim and decision.sequence > fence.decisions:
                raise Fenced("one of its decisions never reached the journal")
        elif decision.service == self.handler.name:
            self.to_publish.append(decision)
        elif (site := self._site_of(decision)) is not None:
            for output in decision.outputs:
                site.site_state.take_output(output)
                self.handler.apply(site.service_state, site.site_state, output)
            if self.handler.awaits(site.service_state):
                self._decide(offset, site, [] if site.closed_offset is None else [Closed()], None)

    def _site_of(self, decision: Decision) -> TrackedSite[State] | None:
        site = self.sites.get(decision.site_id)
        if site and decision.input_offset >= site.opened_offset:
            return site
        for site in self._state.closing_sites:
            is_its = site.opened_offset <= decision.input_offset <= (site.closed_offset or 0)
            if is_its and site.site_state.site.id == decision.site_id:
                return site
        return None

    def _receive(self, offset: int, record: Received) -> None:
        event = record.event
        site = self.sites.get(event.site_id)
        if site is None:
            if not isinstance(event, SiteConfigured):
                # Ticks are our own, and one may always cross the closing of its site.
                if not isinstance(event, Tick):
                    self._refuse(offset, record, "unknown-site", "the site is closed")
                return
            shared = self._shared or SharedSiteState()
            shared.site_state = shared.site_state or open_site(event, record.received_at)
            site = TrackedSite(offset, shared.site_state, self.handler.state_type())
            self.sites[event.site_id] = site
        step = None if site.site_state.is_live else event.step
        if step is None:
            self._take(offset, site, [record], None)
        elif step.number > site.next_step:
            self._refuse(offset, record, "out-of-step", f"step {site.next_step} comes first")
        elif step.number == site.next_step:
            site.step_records.setdefault(step.index, record)
            if len(site.step_records) >= step.count:
                records = [site.step_records[index] for index in sorted(site.step_records)]
                site.step_records = {}
                site.next_step = step.number + 1
                self._take(offset, site, records, step.number)

    def _take(
        self, offset: int, site: TrackedSite[State], records: list[Received], step: int | None
    ) -> None:
        shared = self._shared or SharedSiteState()
        if offset > shared.offset:
            shared.offset = offset
            admitted = (admit(site.site_state, each.event, each.received_at) for each in records)
            shared.new_facts = tuple(fact for found in admitted for fact in found)
        self.handler.observe(site.service_state, site.site_state, shared.new_facts)
        self._decide(offset, site, shared.new_facts, step)

    def _decide(
        self, offset: int, site: TrackedSite[State], new_facts: Sequence[Fact], step: int | None
    ) -> None:
        handler = self.handler
        site_state = site.site_state
        kinds = {type(fact) for fact in new_facts}
        outputs = self._logged_outputs(offset)
        if outputs is None:
            outputs = handler.decide(site.service_state, site_state, new_facts)
            if step is not None:
                self._answer_step(offset, site_state, step, outputs)
            elif outputs or Ticked in kinds:
                self._log(offset, site_state.site.id, outputs)
        elif step is not None and not outputs:
            self._answer_step(offset, site_state, step, [])
        for output in outputs:
            site_state.take_output(output)
            handler.apply(site.service_state, site_state, output)
        if Closed in kinds:
            self._close(offset, site)

    def _answer_step(
        self, offset: int, site_state: SiteState, step: int, outputs: list[Outbound]
    ) -> None:
        """Log the outputs of a replay's step, and tell the replay that the step is done."""
        name = self.handler.name
        progress: list[Outbound] = []
        if self._shared is None:
            ids = tuple(each.id for each in outputs if each.type != "setpoint-removed")
            header = site_state.header(f"progress:{name}:{step}")
            progress = [Progress(**header, service=name, step=step, output_ids=ids)]
        if outputs:
            self._log(offset, site_state.site.id, outputs + progress)
        elif progress:
            # Any owner would find the same, so this needs no round trip through the journal.
            self.to_publish.append(self._decision(offset, site_state.site.id, progress))

    def _close(self, offset: int, site: TrackedSite[State]) -> None:
        if site.closed_offset is None:
            site.closed_offset = offset
            self._state.closing_sites.append(self.sites.pop(site.site_state.site.id))
        if not self.handler.awaits(site.service_state):
            self._state.closing_sites = [s for s in self._state.closing_sites if s is not site]
            if offset > self._last_logged:
                self.closed_sites.append(site)

    def _logged_outputs(self, offset: int) -> list[Outbound] | None:
        """What an earlier owner decided for an input, or None if it is still to be decided.

        An input before the last decided one, with no decision of its own, had no outputs.
        """
        if offset > self._last_logged:
            return None
        decision = self._logged.pop(offset, None)
        return [] if decision is None else list(decision.outputs)

    def _refuse(self, offset: int, record: Received, code: RefusalCode, reason: str) -> None:
        if self.handler.reports_refusals and self._logged_outputs(offset) is None:
            letter_id = f"dead-letter:{record.source.replace('/', ':')}:{record.offset}"
            letter = build_dead_letter(record.event, letter_id, record.received_at, code, reason)
            self._log(offset, record.event.site_id, [letter])

    def _log(self, offset: int, site_id: str, outputs: list[Outbound]) -> None:
        self.to_append.append(self._decision(offset, site_id, outputs))
        self._decisions += 1

    def _decision(self, offset: int, site_id: str, outputs: list[Outbound]) -> Decision:
        return Decision(
            service=self.handler.name,
            claim=self.claim,
            sequence=self._decisions,
            input_offset=offset,
            site_id=site_id,
            outputs=tuple(outputs),
        )
