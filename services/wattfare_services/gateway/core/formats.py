"""The formats that a charging profile can take. Each make of station accepts only some."""

import itertools
from typing import Literal, NamedTuple

from wattfare_services.io.access_file import Station

# A profile is for one transaction, or is the default of a connector or of the whole station, or
# is a limit on the whole station. So only a station with one connector gets the last two.
Purpose = Literal["transaction", "connector-default", "station-default", "station-max"]
_PURPOSES_IN_ACCESS_FILE: dict[str, Purpose] = {
    "TxProfile": "transaction",
    "TxDefaultProfile": "connector-default",
    "ChargePointMaxProfile": "station-max",
}
_USUAL_PERIODS = 6
_MAX_PERIODS = 24
_MAX_NEAR_FORMATS = 12


class Capabilities(NamedTuple):
    """What a station says that it can do. None means that it does not say."""

    smart_charging: bool | None = None
    takes_amps: bool | None = None
    takes_watts: bool | None = None
    max_periods: int | None = None
    max_stack_level: int | None = None
    max_profiles: int | None = None
    shows_cost: bool | None = None

    def in_words(self) -> tuple[str, ...]:
        """List them for the operator."""
        said = {
            "smart charging": self.smart_charging,
            "no smart charging": self.smart_charging is False,
            "limits in amps": self.takes_amps,
            "limits in watts": self.takes_watts,
            f"{self.max_periods} period{'s' * (self.max_periods != 1)}": self.max_periods,
            f"stack level {self.max_stack_level}": self.max_stack_level is not None,
            f"{self.max_profiles} profile{'s' * (self.max_profiles != 1)}": self.max_profiles,
            "costs on its display": self.shows_cost,
        }
        return tuple(words for words, is_so in said.items() if is_so)


class Pausing(NamedTuple):
    """What a station's transactions can do at a limit of zero."""

    starts: bool = True
    stays_open: bool = True


class ProfileFormat(NamedTuple):
    """One way to write a schedule as a charging profile.

    Attributes:
        unit: 'A' or 'W'.
        relative: Whether times count from the transaction's start, and not from a clock time.
        plain: Whether limits are whole numbers, with no count of phases.
        may_stack: Whether the station has more than one stack level.
    """

    unit: str = "A"
    relative: bool = False
    max_periods: int = _USUAL_PERIODS
    stack_level: int = 0
    purpose: Purpose = "transaction"
    plain: bool = False
    may_stack: bool = True

    @property
    def is_lasting(self) -> bool:
        """Whether such a profile outlives its transaction, and so takes the fallback's place."""
        return self.purpose != "transaction"

    def for_schedules(self, station: Station) -> list["ProfileFormat"]:
        """List the formats to try for a session's schedule, starting with this one."""
        # A lasting profile that was left behind would bind beside the new one.
        if self.is_lasting:
            return self._and_others(station, [self.purpose], [])
        usual: list[Purpose] = ["transaction", "connector-default"]
        return self._and_others(station, usual, ["station-default", "station-max"])

    def for_fallbacks(self, station: Station) -> list["ProfileFormat"]:
        """List the formats to try for a fallback.

        A station's maximum would cap the schedules too.
        """
        purpose = self.purpose if self.is_lasting else "connector-default"
        rare: list[Purpose] = ["station-default"] if purpose == "connector-default" else []
        return self._replace(max_periods=1, purpose=purpose)._and_others(station, [purpose], rare)

    def _and_others(
        self, station: Station, purposes: list[Purpose], station_purposes: list[Purpose]
    ) -> list["ProfileFormat"]:
        """This format, then those that differ least, and then those that few stations need."""
        every = itertools.product(
            [self.unit] if station.unit else [self.unit, "W" if self.unit == "A" else "A"],
            (self.relative, not self.relative),
            (self.max_periods, 1),
            (self.stack_level, 1 - self.stack_level) if self.may_stack else (0,),
            purposes,
        )
        near = sorted(
            dict.fromkeys(ProfileFormat(*each, self.plain, self.may_stack) for each in every),
            key=lambda other: sum(a != b for a, b in zip(other, self, strict=True)),
        )
        simplest = self._replace(relative=True, max_periods=1, plain=True)
        rare = [
            other._replace(purpose=purpose)
            for purpose in (self.purpose, *station_purposes * (len(station.connectors) == 1))
            for other in (self._replace(plain=purpose == self.purpose), simplest)
        ]
        # Not every version has a relative maximum.
        rare += [o._replace(relative=self.relative) for o in rare if o.purpose == "station-max"]
        return list(dict.fromkeys([*near[:_MAX_NEAR_FORMATS], *rare]))


def first_format(
    station: Station, capabilities: Capabilities, *, prefers_watts: bool
) -> ProfileFormat:
    """The format to try first: as the access file says, or else as the station does.

    Amps mean little to a DC charger, so for such a one `prefers_watts`.
    """
    purpose = _PURPOSES_IN_ACCESS_FILE[station.purpose]
    # A transaction's profile lies beside the fallback, so it takes room for two on each connector.
    lacks_room = 0 < (capabilities.max_profiles or 0) < 2 * len(station.connectors)
    is_too_wide = purpose == "station-max" and len(station.connectors) > 1
    if is_too_wide or (purpose == "transaction" and lacks_room):
        purpose = "connector-default"
    takes_only_amps = capabilities.takes_amps and not capabilities.takes_watts
    takes_only_watts = capabilities.takes_watts and not capabilities.takes_amps
    unit = station.unit or (
        "W" if takes_only_watts or (prefers_watts and not takes_only_amps) else "A"
    )
    periods = min(max(capabilities.max_periods or _USUAL_PERIODS, 1), _MAX_PERIODS)
    return ProfileFormat(
        unit,
        station.relative,
        station.max_periods or periods,
        purpose=purpose,
        may_stack=capabilities.max_stack_level != 0,
    )
