"""A site's figures as a service reports them to monitoring."""

from typing import NamedTuple

W_PER_KW = 1000


class Figure(NamedTuple):
    """A metric's name after `wattfare_site_`, and the value of its one extra label, if any."""

    name: str
    value: float
    label: str | None = None
