"""A site's hardware: its chargers, its circuits, and the building behind the same meter."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from wattfare.fields import FrozenModel, Id

Phase = Literal["L1", "L2", "L3"]
PHASES: tuple[Phase, ...] = get_args(Phase)
MAX_CHARGERS = 2_000
# On Europe's 230 V, one phase gives 32 A at most. North America's 208 and 240 V may give 80 A.
_MAX_SINGLE_PHASE_A = 33
_EUROPEAN_VOLTS = (220, 235)
MAX_ALTERNATING_A = 80
# 63 A on three phases.
_MAX_ALTERNATING_KW = 44

LimitKw = Annotated[float, Field(gt=0, le=10_000_000)]
LimitA = Annotated[float, Field(gt=0, le=100_000)]
Volts = Annotated[float, Field(ge=100, le=1_500)]
MinCurrentA = Annotated[float, Field(ge=0, le=100)]
# People write a charger's number without quotes.
Name = Annotated[Id, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
_Phase = Annotated[Phase, BeforeValidator(lambda v: v.upper() if isinstance(v, str) else v)]


class Charger(FrozenModel):
    """One connector, which charges one car at a time with up to `power_kw`."""

    id: Name
    power_kw: float = Field(6.6, ge=0.1, le=5_000)
    phases: tuple[_Phase, ...] = Field(
        (), max_length=3, description="The lines that it loads. Left out: one, which may be any."
    )
    volts: Volts | None = Field(None, description="Left out, the site's.")
    min_current_a: MinCurrentA | None = Field(None, description="Left out, the site's.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.phases)) < len(self.phases):
            raise ValueError(f"charger {self.id!r} lists a phase twice")
        return self

    def kw_per_a(self, volts: float) -> float:
        """The power of each amp, given the site's volts.

        Three phases give three times as much. A charger between two lines, as on a North American
        208 or 240 V supply, counts as one phase.
        """
        return (self.volts or volts) * (3 if len(self.phases) == 3 else 1) / 1000

    def with_likely_phases(self, volts: float) -> "Charger":
        """This charger, on three phases if it lists none and one could not give its power.

        Amps that were worked out for one phase would let it draw three times its limit.
        """
        volts = self.volts or volts
        is_european = _EUROPEAN_VOLTS[0] <= volts <= _EUROPEAN_VOLTS[1]
        if self.phases or not is_european or self.power_kw * 1000 <= _MAX_SINGLE_PHASE_A * volts:
            return self
        return self.model_copy(update={"phases": PHASES})

    def is_direct_current(self, volts: float) -> bool:
        """Whether this is a DC charger, as no AC cable carries its power or it has no minimum."""
        max_a = _MAX_SINGLE_PHASE_A if self.min_current_a == 0 else MAX_ALTERNATING_A
        max_kw = min(max_a * self.with_likely_phases(volts).kw_per_a(volts), _MAX_ALTERNATING_KW)
        return self.power_kw > max_kw


class Circuit(FrozenModel):
    """A limit on some chargers together. A charger may be on several circuits."""

    id: Name
    chargers: tuple[Name, ...] = Field(
        (), max_length=MAX_CHARGERS, description="Left out, all of them."
    )
    limit_kw: LimitKw | None = None
    limit_a: LimitA | None = Field(None, description="On each phase.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.limit_kw is None and self.limit_a is None:
            raise ValueError(f"circuit {self.id!r} needs limit_kw or limit_a")
        return self

    def feeds(self, charger_id: str) -> bool:
        """Whether a charger is on this circuit."""
        return not self.chargers or charger_id in self.chargers


class WiredCharger(NamedTuple):
    """A charger that the site file lacks or understates, and that loads its circuits all the same.

    It counts on every circuit but `off_circuit_ids`, so that renaming a circuit takes it off none.
    Its own `circuits` hold it even once they have left the site file with their last charger.
    """

    charger: Charger
    off_circuit_ids: tuple[str, ...]
    circuits: tuple[Circuit, ...]


class Building(FrozenModel):
    """The other load, and any solar array, behind the site's meter."""

    max_kw: float = Field(
        ge=0, le=10_000_000, description="Its highest load, assumed while its meter is silent."
    )
    solar_kw: float = Field(0, ge=0, le=10_000_000, description="The array's highest output.")
    margin_share: float = Field(0.05, ge=0, le=1, description="Of max_kw, kept free as a reserve.")
    silent_after_s: int = Field(1_200, ge=10, le=86_400)
    includes_chargers: bool = Field(False, description="Its meter sits at the grid connection.")
    count_solar: bool = Field(False, description="With fresh readings, limits are on net import.")

    @property
    def margin_kw(self) -> float:
        """The power that is kept free under the site's limit, in case the building's load jumps."""
        return self.margin_share * self.max_kw


def meter_sizes_kw(building: Building | None) -> dict[str, float]:
    """The highest power that a site's settings state for its building and for its solar array."""
    return {"building": building.max_kw, "solar": building.solar_kw} if building else {}


def check_equipment(chargers: Sequence[Charger], circuits: Sequence[Circuit]) -> None:
    """Raise `ValueError` if an id is used twice, or a circuit lists an unknown charger."""
    counts = Counter(charger.id for charger in chargers)
    if twice := [key for key, count in counts.items() if count > 1]:
        raise ValueError(f"two chargers have the id {twice[0]!r}")
    for circuit in circuits:
        if unknown := [key for key in circuit.chargers if key not in counts]:
            raise ValueError(f"circuit {circuit.id!r} lists {unknown[0]!r}, which is no charger")
    if len({circuit.id for circuit in circuits}) < len(circuits):
        raise ValueError("give each circuit an id of its own")
