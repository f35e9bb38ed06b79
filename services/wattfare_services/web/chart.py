"""The operator's plot: the load so far and the plan, against the running peak."""

import math
from datetime import datetime, timedelta
from typing import NamedTuple

from wattfare.clock import STEP_H, STEP_S, ceil_step, to_datetime, to_seconds
from wattfare.schedule import allowed_wh
from wattfare_schemas.outbound import PowerPlan
from wattfare_services.client.view import SiteView

WIDTH, HEIGHT, LEFT, BOTTOM = 900, 250, 46, 24
_HALF_SPAN = timedelta(hours=10)
_STEP = timedelta(minutes=15)


class Chart(NamedTuple):
    """In the plot's own coordinates."""

    load: str
    plan: str
    now_x: float
    peak_y: float
    limit_y: float | None
    rules: list[tuple[float, str]]
    hours: list[tuple[float, str]]


def _quarter_hours(plan: PowerPlan | None, end: datetime) -> list[tuple[datetime, datetime, float]]:
    """Means, as the peak is one, from the first quarter hour that the plan covers whole."""
    if plan is None or not plan.steps:
        return []
    periods = [(to_seconds(step.start), step.power_kw) for step in plan.steps]
    periods.append((last_s := periods[-1][0] + plan.steps[-1].duration_s, 0.0))
    return [
        (
            to_datetime(start_s),
            to_datetime(start_s + STEP_S),
            allowed_wh(periods, start_s, start_s + STEP_S) / 1000 / STEP_H,
        )
        for start_s in range(ceil_step(periods[0][0]), min(last_s, to_seconds(end)), STEP_S)
    ]


def chart_of(view: SiteView, moment: datetime) -> Chart:
    peak, start, end = view.peak, moment - _HALF_SPAN, moment + _HALF_SPAN
    load = []
    if peak is not None:
        last = datetime.fromtimestamp(peak.timestamp.timestamp() // 900 * 900, moment.tzinfo)
        first = last - _STEP * len(peak.recent_kw)
        load = [
            (first + n * _STEP, first + (n + 1) * _STEP, kw) for n, kw in enumerate(peak.recent_kw)
        ]
    # The plan is the cars' alone, and so is drawn on top of the building as it is now.
    base_kw = (view.plan.building_kw if view.plan else None) or 0.0
    plan = [(max(a, moment), b, base_kw + kw) for a, b, kw in _quarter_hours(view.plan, end)]
    peak_kw, limit_kw = 0.0 if peak is None else peak.peak_kw, view.site.limit_kw
    most_kw = 1.1 * max([peak_kw, 5.0, *(kw for *_, kw in (*load, *plan))])
    decade_kw = 10 ** math.floor(math.log10(most_kw / 5))
    rule_kw = next(n * decade_kw for n in (1, 2, 5, 10) if n * decade_kw >= most_kw / 5)

    def x(at: datetime) -> float:
        return round(LEFT + (WIDTH - LEFT) * min(max((at - start) / (end - start), 0), 1), 1)

    def y(power_kw: float) -> float:
        return round((HEIGHT - BOTTOM) * (1 - max(power_kw, 0) / most_kw), 1)

    def area(steps: list[tuple[datetime, datetime, float]]) -> str:
        shown = [step for step in steps if step[0] < step[1]]
        if not shown:
            return ""
        tops = "".join(f"V{y(kw)}H{x(until)}" for _, until, kw in shown)
        return f"M{x(shown[0][0])} {y(0)}{tops}V{y(0)}"

    first_hour = (
        start.astimezone(view.site.zone).replace(minute=0, second=0).astimezone(moment.tzinfo)
    )
    hours = [(first_hour + timedelta(hours=n)).astimezone(view.site.zone) for n in range(1, 21)]
    return Chart(
        area(load),
        area(plan),
        x(moment),
        y(peak_kw),
        y(limit_kw) if limit_kw and limit_kw < most_kw else None,
        [(y(n * rule_kw), f"{n * rule_kw:g}") for n in range(int(most_kw / rule_kw) + 1)],
        [(x(hour), f"{hour:%H:%M}") for hour in hours[:-1] if hour.hour % 3 == 0],
    )
