"""The events that give the cars' planned load, and what each car is owed."""

from operator import attrgetter
from typing import Literal

from pydantic import AwareDatetime, Field

from wattfare.fields import FrozenModel, Option
from wattfare_schemas.base import Event


class PlanStep(FrozenModel):
    """The cars' planned power together, for a span of time."""

    start: AwareDatetime
    duration_s: int
    power_kw: float


class Promise(FrozenModel):
    """What one car is owed, and how much of that it has had."""

    session_id: str
    charger_id: str
    choice: Option | None = Field(description="Null until the driver has chosen.")
    energy_wh: int = Field(description="Zero if nobody has asked for any.")
    delivered_wh: int
    departure_at: AwareDatetime = Field(description="The expected one, if nothing is promised.")
    at_risk: bool
    by_default: bool = Field(False, description="The choice is the site's, as the offer expired.")
    revision: int = Field(1, description="Of the offer that the promise rests on.")
    closed_revision: int = Field(0, description="Of the newest offer that is no longer open.")
    choice_count: int = Field(0, description="How many of the session's choices it rests on.")
    stop_at_energy: bool = Field(True, description="False if the car may take more than this.")
    is_full: bool = Field(False, description="The car has drawn energy, and now takes no more.")
    expected_wh: int | None = Field(
        None, description="What the car is expected to take, if its driver named no energy."
    )


class LimitRisk(FrozenModel):
    """A limit or a cap that no plan can be sure to keep."""

    kind: Literal["limit-at-risk", "limit-unwatched"] = Field(description="That of its alert.")
    limit: str = Field(description="`site`, a circuit's id, or `cap`, with any phase.")


class PowerPlan(Event):
    """The cars' planned load from now on, and what each is owed."""

    type: Literal["plan"] = "plan"
    revision: int
    steps: tuple[PlanStep, ...]
    promises: tuple[Promise, ...]
    building_kw: float | None = Field(None, description="As metered when the plan was made.")
    risks: tuple[LimitRisk, ...] = ()


class PlanChange(Event):
    """What has changed since the plan, or the change, with the revision before this one."""

    type: Literal["plan-change"] = "plan-change"
    revision: int
    steps: tuple[PlanStep, ...] | None = Field(description="Null if they are as before.")
    promises: tuple[Promise, ...] = Field(description="Those that are new or have changed.")
    ended: tuple[str, ...] = Field(description="The sessions whose promises are gone.")

    def applied_to(self, plan: PowerPlan) -> PowerPlan:
        """Make the plan that holds after this change."""
        dropped = {*self.ended, *(each.session_id for each in self.promises)}
        kept = [each for each in plan.promises if each.session_id not in dropped]
        return PowerPlan(
            id=self.id,
            site_id=self.site_id,
            timestamp=self.timestamp,
            revision=self.revision,
            steps=plan.steps if self.steps is None else self.steps,
            promises=tuple(sorted([*kept, *self.promises], key=attrgetter("session_id"))),
            building_kw=plan.building_kw,
            risks=plan.risks,
        )
