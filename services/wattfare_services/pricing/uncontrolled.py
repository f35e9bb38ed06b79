"""What a charger is told while it cannot be counted on to obey.

All that it may draw is kept free, but it is still told a limit that fits. It may obey again at any
moment.
"""

from collections.abc import Mapping

from wattfare.schedule import Schedule, allowed_wh, lowest, scaled
from wattfare_services.pricing.decision import PricingDecision
from wattfare_services.pricing.progress import GO_ON_S, SessionProgress

_ROUNDING_WH = 1


def limit_uncontrolled(
    decision: PricingDecision, progress: SessionProgress, others: Mapping[str, Schedule]
) -> Schedule:
    """Find the schedule for the car of such a charger. `others` has those of the other sessions."""
    car = progress.car
    now_s = decision.now_s
    at_once = [(now_s, car.power_kw)]
    reserved = scaled(decision.budget.unplanned[car.charger_id], car.phase_share)
    sent = decision.state.setpoints.get(car.charger_id)
    ignores_limit = car.charger_id in decision.state.overdraws
    if not (ignores_limit or (sent is not None and sent.problem == "schedule-rejected")):
        # One that is away goes on as it was.
        rating = [(now_s, progress.session.rating_kw * car.phase_share)]
        return decision.fit(car, lowest([reserved, rating], now_s), others)
    if progress.option == "leave":
        return [(now_s, 0.0)]
    # One that rejects every limit is charging its car at full power already.
    is_free = reserved[0][1] >= car.power_kw and not ignores_limit
    schedule = decision.fit(car, at_once if is_free else progress.control.schedule, others)
    until_s = max(car.departure_s, now_s + GO_ON_S)
    if allowed_wh(schedule, now_s, until_s) < progress.likely_kwh * 1000 - _ROUNDING_WH:
        schedule = decision.fit(car, at_once, others)
    return progress.cut_at_ceiling(schedule)
