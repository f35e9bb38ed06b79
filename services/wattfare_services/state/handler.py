"""The interface of pricing, the forecaster and billing."""

from collections.abc import Iterable, Sequence
from typing import Protocol, TypeVar

from wattfare_schemas.outbound import Outbound
from wattfare_services.state.facts import Fact
from wattfare_services.state.metrics import MetricSample
from wattfare_services.state.site import SiteState

State = TypeVar("State")


class Handler(Protocol[State]):
    """One service's logic for one site. It has no I/O, wall clock or unseeded randomness.

    For each input the runtime calls `observe` with its facts, then `decide`, and then `apply` with
    each output. During recovery the outputs in the journal take the place of `decide`. That is why
    only `decide` may solve anything, and why it must leave the state as it found it.

    Attributes:
        reports_refusals: Whether this is the one service that makes dead letters.
        has_deadlines: Whether `is_due` is to be asked.
        state_type: The dataclass of the service's state for a site. Its defaults are a new site's.
    """

    name: str
    state_type: type[State]
    reports_refusals: bool = False
    has_deadlines: bool = False

    def observe(self, state: State, site_state: SiteState, new_facts: Sequence[Fact]) -> None:
        """Update the state with what an inbound event changed."""

    def decide(
        self, state: State, site_state: SiteState, new_facts: Sequence[Fact]
    ) -> list[Outbound]:
        """Work out what to publish, without changing the state."""

    def apply(self, state: State, site_state: SiteState, output: Outbound) -> None:
        """Update the state with an output of this service or of another."""

    def awaits(self, state: State) -> bool:
        """Whether something waits for another service's output.

        If so, `decide` is called for that service's outputs too, and a closed site is kept.
        """
        return False

    def is_due(self, state: State, site_state: SiteState, now_s: int) -> bool:
        """Whether a deadline of a live site has passed, which no event has yet made it notice."""
        return False

    def metric_samples(self, state: State, site_state: SiteState) -> Iterable[MetricSample]:
        """The service's metrics for the site."""
