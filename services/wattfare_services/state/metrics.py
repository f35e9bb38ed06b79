"""The form in which a service reports a site's metrics."""

from typing import NamedTuple

W_PER_KW = 1000


class MetricSample(NamedTuple):
    """One value of the metric `wattfare_site_<name>`, with the value of its extra label if any."""

    name: str
    value: float
    label: str | None = None
