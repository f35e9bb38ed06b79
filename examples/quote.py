"""Quote one arrival, and plan the cars once the driver has chosen."""

from datetime import datetime

from wattfare import CONTROLLERS, Car, Site, Situation

site = Site()
now_s = int(datetime(2023, 9, 6, 9, 0, tzinfo=site.zone).timestamp())
present = Car("red", energy_kwh=6.6, departure_s=now_s + 3 * 3600, scheduled=False)
situation = Situation(site, now_s, cars=(present,), peaks_kw={"demand": 6.6})
newcomer = Car("blue", energy_kwh=6.6, departure_s=now_s + 4 * 3600)

controller = CONTROLLERS["benchmark"]
menu = controller.quote(situation, newcomer).menu
print(f"SCHEDULED {menu.scheduled_per_kwh}, REGULAR {menu.regular_per_kwh} a kWh")

plan = controller.plan(situation.with_car(newcomer, scheduled=True))
for car_id, power_kw in zip(plan.car_ids, plan.power_kw, strict=True):
    print(car_id, power_kw[:10].round(1).tolist())
