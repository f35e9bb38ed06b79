"""A distribution that river learns one value at a time, and in which old values fade."""

from dataclasses import dataclass, field

import numpy as np

from wattfare.fields import Floats, StoredFloats

# A day counts this much beside the next like day, so about six weeks are remembered.
FADING = 0.97
_BINS = 32


@dataclass(slots=True)
class Distribution:
    """river's streaming histogram, stored as the left edge, right edge and weight of each bin."""

    bins: StoredFloats = field(default_factory=lambda: np.zeros(0))

    def learn(self, value: float) -> None:
        """Add a value, and fade the earlier ones."""
        # river takes seconds to import, and most controllers never need it.
        from river.sketch.histogram import Bin, Histogram

        histogram = Histogram(_BINS)
        for left, right, weight in self.bins.reshape(-1, 3).tolist():
            histogram.append(Bin(left, right, weight * FADING))  # type: ignore[arg-type]
        histogram.update(round(value, 3))
        self.bins = np.array([(b.left, b.right, b.count) for b in histogram], np.float64).ravel()

    def quantiles(self, chances: Floats) -> Floats:
        """The value at each chance. It is never above the highest seen, and zero before any."""
        if not len(self.bins):
            return np.zeros(len(chances))
        left, right, weight = self.bins.reshape(-1, 3).T
        # A further value is as likely to fall below the lowest as between any two.
        below = (weight.cumsum() + 0.5) / (weight.sum() + 1)
        edges = np.stack([below - np.maximum(weight - 1, 0) / (weight.sum() + 1), below], axis=1)
        values: Floats = np.interp(chances, edges.ravel(), np.stack([left, right], axis=1).ravel())
        return values
