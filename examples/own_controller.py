"""Two controllers of one's own: one that plans by itself, and one that steers the benchmark."""

from dataclasses import dataclass, replace

from wattfare import CONTROLLERS, Controller, Plan, Situation, plan_from_power
from wattfare_services.api import study


class Steady(Controller):
    """Each SCHEDULED car draws the same power throughout its stay."""

    def plan(self, situation: Situation) -> Plan:
        """Spread each car's energy evenly over its stay."""
        power_kw = {}
        for car in situation.cars:
            if car.scheduled and car.energy_kwh:
                stay_h = (car.departure_s - situation.now_s) / 3600
                power_kw[car.id] = [situation.possible_kwh(car) / stay_h] * (int(stay_h * 4) + 2)
        return plan_from_power(situation, power_kw)


@dataclass(frozen=True, kw_only=True)
class PeakHint(Controller):
    """Takes some power for already paid, since the month will reach it anyway."""

    hint_kw: float

    def plan(self, situation: Situation) -> Plan:
        """Plan as the benchmark would if the month's peak were already the hint."""
        peak_kw = max(situation.peaks_kw.get("demand", 0.0), self.hint_kw)
        return CONTROLLERS["benchmark"].plan(replace(situation, peaks_kw={"demand": peak_kw}))


controllers = {
    "benchmark": CONTROLLERS["benchmark"],
    "steady": Steady(),
    "hint": PeakHint(hint_kw=13),
}
result = study(
    "sample", controllers=controllers, runs=1, first_day="2023-09-01", last_day="2023-09-08"
)
for run in result.runs:
    print(f"{run.controller}: {run.peak_kw:.1f} kW, {run.shortfall_kwh} kWh short")
