"""The forms that a charging profile can take. Each make of charger accepts only some."""

import itertools
from typing import Literal, NamedTuple

# `station` is a default for all its connectors, and `ceiling` a limit on them together. So only a
# station with one socket gets those.
Place = Literal["transaction", "connector", "station", "ceiling"]
PURPOSES: dict[Place, str] = {
    "transaction": "TxProfile",
    "connector": "TxDefaultProfile",
    "station": "TxDefaultProfile",
    "ceiling": "ChargePointMaxProfile",
}
_MOST_NEAR_FORMS = 12


class Form(NamedTuple):
    """A `plain` one has whole limits, and does not name the phases."""

    unit: str
    relative: bool
    most_periods: int
    stack_level: int = 0
    place: Place = "transaction"
    plain: bool = False

    @property
    def is_lasting(self) -> bool:
        """Whether it outlives a transaction, and so takes the fallback's place."""
        return self.place != "transaction"

    def connector_id(self, connector: int) -> int:
        return 0 if self.place in ("station", "ceiling") else connector

    def words(self) -> str:
        kind = "Relative" if self.relative else "Absolute"
        unit = "whole " * self.plain + ("amps" if self.unit == "A" else "watts")
        periods = f"{self.most_periods} period{'s' * (self.most_periods > 1)}"
        return f"{kind} {PURPOSES[self.place]} in {unit}, up to {periods}"

    def for_schedules(self, *, knows_unit: bool, is_alone: bool) -> list["Form"]:
        """Itself first, then those that differ least, and then those that few chargers need."""
        # A lasting profile that was left behind would bind beside the new one.
        places: list[Place] = [self.place] if self.is_lasting else ["transaction", "connector"]
        last: list[Place] = ["station", "ceiling"] * (is_alone and not self.is_lasting)
        return self._and_others(places, last, knows_unit)

    def for_fallbacks(self, *, knows_unit: bool, is_alone: bool) -> list["Form"]:
        """A ceiling would hold down a transaction's profile, and so is not tried."""
        first = self._replace(most_periods=1, place=self.place if self.is_lasting else "connector")
        last: list[Place] = ["station"] * (is_alone and first.place == "connector")
        return first._and_others([first.place], last, knows_unit)

    def _and_others(self, places: list[Place], last: list[Place], knows_unit: bool) -> list["Form"]:
        every = itertools.product(
            [self.unit] if knows_unit else [self.unit, "W" if self.unit == "A" else "A"],
            (self.relative, not self.relative),
            (self.most_periods, 1),
            (self.stack_level, 1 - self.stack_level),
            places,
        )
        near = sorted(
            dict.fromkeys(Form(*each, self.plain) for each in every),
            key=lambda form: sum(a != b for a, b in zip(form, self, strict=True)),
        )
        simplest = self._replace(relative=True, most_periods=1, plain=True)
        rare = [
            form._replace(place=place)
            for place in (self.place, *last)
            for form in (self._replace(plain=place == self.place), simplest)
        ]
        return list(dict.fromkeys([*near[:_MOST_NEAR_FORMS], *rare]))
