"""How much more than a charger's power a meter may show, and still be believed."""

from wattfare.clock import HOUR_S
from wattfare.metering.load import MWH_PER_KWH

# A charger rated 6.6 kW meters about 7 kW on a high mains voltage.
OVER_RATING = 1.15
# More than this many times the rating is a wrong unit, and not a wrong rating.
MAX_OVER_RATING = 10
# A count that is under this share of another is in kWh, or is a placeholder.
OTHER_UNIT_SHARE = 0.01
# The stamps of one charger's events may be out of order by this much, with a right clock.
STAMP_SLACK_S = 60
# A charger's own standby draw moves some meters by less than this between two cars.
NOTABLE_MWH = 500_000
# Timestamps are off by some seconds.
_JITTER_S = 20
# Those seconds at 7 kW.
_FIRST_SECONDS_MWH = 40_000
# A live car's meter may end this far below a promise that was kept, from lag and rounding alone.
KEPT_WITHIN_WH = 100


def is_plausible(energy_mwh: float, duration_s: float, rating_kw: float) -> bool:
    """Whether a charger of that rating can have delivered the energy in the time."""
    max_mwh = rating_kw * OVER_RATING * (duration_s + _JITTER_S) / HOUR_S * MWH_PER_KWH
    return 0 <= energy_mwh <= max_mwh


def counts_anew(start_mwh: int) -> bool:
    """Whether a session's first count is zero, or what a car draws before that is read."""
    return start_mwh <= _FIRST_SECONDS_MWH


def resolution_wh(count_wh: float) -> int:
    """The coarsest step in which a register that shows this count may rise."""
    return next((step_wh for step_wh in (1_000, 100) if count_wh % step_wh == 0), 10)


def count_patience_s(*, is_repeated: bool) -> int:
    """How long a meter's count may stand still beside a power, which may be the same each time.

    Some meters update their count once a minute, and some gateways once a quarter hour. But no real
    load is the same to the watt for long.
    """
    return 120 if is_repeated else 20 * 60
