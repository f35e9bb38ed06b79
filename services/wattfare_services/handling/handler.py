"""The shape of a journal service."""

from collections.abc import Iterable, Sequence
from typing import Protocol, TypeVar

from wattfare_schemas.outbound import Outbound
from wattfare_services.handling.gauges import Figure
from wattfare_services.handling.roster import Roster
from wattfare_services.handling.session import Fact

State = TypeVar("State")


class Handler(Protocol[State]):
    """One service's logic for one site: no I/O, no wall clock and no unseeded randomness.

    For each input the runtime calls `observe` with its facts, then `decide`, then `apply` with
    each output. On recovery the logged outputs take the place of `decide`, which is why only
    `decide` may solve anything, and why it must leave the state as it found it.
    """

    @property
    def name(self) -> str: ...

    @property
    def reports_refusals(self) -> bool:
        """True of one service only, so that an event which all refuse makes one dead letter."""
        ...

    @property
    def state_type(self) -> type[State]:
        """A dataclass that pydantic can store, whose defaults describe a new site."""
        ...

    def observe(self, state: State, roster: Roster, facts: Sequence[Fact]) -> None: ...

    def decide(self, state: State, roster: Roster, facts: Sequence[Fact]) -> list[Outbound]: ...

    def apply(self, state: State, roster: Roster, output: Outbound) -> None:
        """Take in an output of any service."""
        ...

    def awaits(self, state: State) -> bool:
        """Whether something waits on another service. It is then asked to decide on that service's
        outputs too, and a closed site is kept.
        """
        ...

    def figures(self, state: State, roster: Roster) -> Iterable[Figure]: ...
