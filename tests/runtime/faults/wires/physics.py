"""Profile stacks, cars, phases and breakers, by the specification alone. It imports no wattfare."""

from dataclasses import dataclass, field
from datetime import datetime

VOLTS = 230
KW_PER_A = VOLTS / 1000


@dataclass
class Profile:
    id: int
    purpose: str
    level: int
    connector: int
    unit: str
    # Seconds from its start, the limit, and any number of phases.
    periods: list
    start_s: float | None
    duration_s: float
    received_s: float

    @classmethod
    def read(cls, connector, fields, now_s):
        schedule = fields["chargingSchedule"]
        (schedule,) = schedule if isinstance(schedule, list) else [schedule]
        start = schedule.get("startSchedule")
        return cls(
            fields.get("chargingProfileId", fields.get("id")),
            fields["chargingProfilePurpose"].replace("ChargingStation", "ChargePoint"),
            fields["stackLevel"],
            connector,
            schedule["chargingRateUnit"],
            [
                (each["startPeriod"], each["limit"], each.get("numberPhases"))
                for each in schedule["chargingSchedulePeriod"]
            ],
            start and datetime.fromisoformat(start).timestamp(),
            schedule.get("duration", float("inf")),
            now_s,
        )

    def amps(self, now_s, relative_from_s):
        """The current on each phase, or None outside its time. No number of phases means three."""
        since_s = now_s - (self.start_s or relative_from_s or self.received_s)
        if not 0 <= since_s < self.duration_s:
            return None
        _, limit, phases = [each for each in self.periods if each[0] <= since_s][-1]
        return limit if self.unit == "A" else limit / VOLTS / (phases or 3)


@dataclass
class Car:
    phases: int
    max_a: float
    plugged_s: float
    paused_until_s: float = 0.0


@dataclass
class Connector:
    """`lines` are the phases of the grid that it is wired to."""

    lines: tuple
    max_a: float
    is_dc: bool = False
    counts_from_receipt: bool = False
    profiles: dict = field(default_factory=dict)
    car: Car | None = None
    overdraws_until_s: float = 0.0
    register_wh: float = 1234.0

    def limit_a(self, now_s):
        origin_s = None if self.counts_from_receipt else self.car.plugged_s
        found = {}
        for each in sorted(self.profiles.values(), key=lambda profile: profile.level):
            if (amps := each.amps(now_s, origin_s)) is not None:
                found[each.purpose] = amps
        own = found.get("TxProfile", found.get("TxDefaultProfile", self.max_a))
        return min(own, found.get("ChargePointMaxProfile", self.max_a), self.max_a)

    def overdraws(self, now_s):
        """It then gives all that the car takes, if that is clearly more energy than allowed."""
        if self.car is None or not self.car.paused_until_s <= now_s < self.overdraws_until_s:
            return False
        used = 1 if self.is_dc else len(self.lines[: self.car.phases]) / len(self.lines)
        most_a = self.max_a if self.is_dc else min(self.max_a, self.car.max_a)
        return used * most_a > 1.15 * self.limit_a(now_s) + 1.5

    def draw_a(self, now_s):
        """The current on L1, L2 and L3."""
        drawn = [0.0, 0.0, 0.0]
        if self.car and now_s >= self.car.paused_until_s:
            amps = self.max_a if self.overdraws(now_s) else self.limit_a(now_s)
            if self.is_dc:
                return [amps] * 3
            for line in self.lines[: self.car.phases] if amps > 5.9 else ():
                drawn[line] = min(amps, self.car.max_a)
        return drawn


@dataclass
class Breaker:
    """A limit in kW, or in amps on each phase. A cap is one too."""

    name: str
    limit: float
    unit: str
    connectors: list
    has_building: bool = False
    from_s: float = 0.0
    over_since_s: float | None = None

    def load(self, draws_a, building_a):
        rows = [draws_a[at] for at in self.connectors] + [building_a] * self.has_building
        by_phase = [sum(row[line] for row in rows) for line in range(3)]
        return max(by_phase) if self.unit == "A" else sum(by_phase) * KW_PER_A
