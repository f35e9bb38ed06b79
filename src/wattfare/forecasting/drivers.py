"""Keeps what a service knows of returning drivers from growing with the site's age."""

from typing import TypeVar

Known = TypeVar("Known")
_MAX_DRIVERS = 5_000


def remember_driver(drivers: dict[str, Known], driver_id: str, known: Known) -> None:
    """Store what is known of a driver, and forget the one who has been away longest if need be."""
    drivers.pop(driver_id, None)
    drivers[driver_id] = known
    if len(drivers) > _MAX_DRIVERS:
        del drivers[next(iter(drivers))]
