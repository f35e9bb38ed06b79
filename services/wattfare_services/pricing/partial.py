"""Chooses the few cars that a partial plan moves, and sums the others up as a fixed load."""

from collections.abc import Iterable

from wattfare.clock import HOUR_S, STEP_S
from wattfare.optimization.expectation import EARLY_CHANCE
from wattfare.optimization.situation import UNPROMISED, Car, Reservation
from wattfare.schedule import Schedule, allowed_wh, scaled, total
from wattfare.site.wiring import Wiring
from wattfare_services.pricing.progress import SessionProgress

# How many other cars a partial plan may move, at each try. After these, it is all of them.
MOVED_COUNTS = (0, 6, 24, 96)
# A REGULAR newcomer is given full power if one of this many tries finds it.
QUICK_TRIES = 3


def _is_movable(car: Car) -> bool:
    return bool(car.energy_kwh or car.extra_kwh) and (car.scheduled or car.rank == UNPROMISED)


def can_give_way(progress: SessionProgress, now_s: int) -> bool:
    """Whether a car is to draw power in the next quarter hour that it could draw later."""
    is_soon = allowed_wh(progress.control.schedule, now_s, now_s + STEP_S) > 0
    return is_soon and _is_movable(progress.car)


def order_by_ease(sessions: Iterable[SessionProgress], now_s: int) -> list[str]:
    """The cars that can be moved: first those that draw now, and by their time to spare."""

    def turn(each: SessionProgress) -> tuple[bool, float, str]:
        car = each.car
        latest_start_s = car.departure_s - car.energy_kwh / car.power_kw * HOUR_S
        if not car.energy_kwh and (prospect := each.control.prospect) is not None:
            latest_start_s = prospect.outcomes.departure_by_s(EARLY_CHANCE)
        return not can_give_way(each, now_s), -latest_start_s, car.id

    return [key for *_, key in sorted(turn(each) for each in sessions if _is_movable(each.car))]


def reserve(wiring: Wiring, kept: Iterable[tuple[Car, Schedule]], now_s: int) -> list[Reservation]:
    """Keep the limits free for some cars' schedules. Chargers on the same circuits are summed."""
    groups: dict[bytes, tuple[str, list[Schedule]]] = {}
    for car, schedule in kept:
        charger_id = car.charger_id
        circuits = wiring.weights_of(charger_id).tobytes()
        groups.setdefault(circuits, (charger_id, []))[1].append(
            scaled(schedule, 1 / car.phase_share)
        )
    return [Reservation(key, total(schedules, now_s)) for key, schedules in groups.values()]
