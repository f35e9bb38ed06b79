"""The records of the journal, which puts everything that concerns a site into one order."""

from typing import Annotated, Literal

from pydantic import AwareDatetime, ConfigDict, Field

from wattfare.fields import FrozenModel
from wattfare_schemas.inbound import Inbound
from wattfare_schemas.outbound import Outbound

JOURNAL_VERSION = 1


class JournalRecord(FrozenModel):
    """The base of the journal's records. As in all stored state, an unknown field is an error."""

    model_config = ConfigDict(extra="forbid")


class Received(JournalRecord):
    """An inbound event. `source` is its topic and partition, and `offset` its place there."""

    type: Literal["received"] = "received"
    version: Literal[1] = 1
    source: str
    offset: int
    received_at: AwareDatetime
    event: Annotated[Inbound, Field(discriminator="type")]


class Claim(JournalRecord):
    """A worker's notice that it takes over a partition. A claim is known by its offset."""

    type: Literal["claim"] = "claim"
    version: Literal[1] = 1
    service: str
    worker: str


class Decision(JournalRecord):
    """A service's outputs for the input at `input_offset`.

    A decision is valid only if `claim` is the service's latest claim before it, and `sequence` is
    the count of valid decisions under that claim. So all readers ignore a decision of a former
    owner, a repeat, and one that follows a lost one.
    """

    type: Literal["decision"] = "decision"
    version: Literal[1] = 1
    service: str
    claim: int
    sequence: int
    input_offset: int
    site_id: str
    outputs: tuple[Annotated[Outbound, Field(discriminator="type")], ...]


Record = Received | Claim | Decision
