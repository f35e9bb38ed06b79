"""What a meter shows at one moment."""

from typing import NamedTuple

import numpy as np

# Some meters give the largest float for no value.
_MAX_FLOAT = 1e30


class Sample(NamedTuple):
    """One message or poll. A meter may send its power and its counts apart.

    Attributes:
        counts_energy: Whether the meter has a count, though this sample may lack it.
    """

    power_kw: float | None
    phases_kw: tuple[float, ...] | None
    imported_wh: float | None
    exported_wh: float | None
    counts_energy: bool

    def inverted(self) -> "Sample":
        """The same, with the other sign of the power. Its counts may be either way round."""
        power_kw = None if self.power_kw is None else -self.power_kw
        phases_kw = self.phases_kw and tuple(-each for each in self.phases_kw)
        return self._replace(power_kw=power_kw, phases_kw=phases_kw)


def is_absent(number: float, kind: str) -> bool:
    """Whether a register says that it has no value: by NaN, or by an end of its type's range."""
    if kind.startswith("float"):
        return not abs(number) < _MAX_FLOAT
    bounds = np.iinfo(np.dtype(kind))
    return number == bounds.max or number == bounds.min != 0
