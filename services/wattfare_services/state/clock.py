"""Moves a site's clock. A live site follows its host's, even when that is set right or wrong.

A step ahead cannot be told from an outage, so the site goes on and forgets nothing for a while. A
step back shows that the clock was wrong, and the times that it gave are converted.
"""

from wattfare.clock import DAY_S, STEP_S, floor_step, to_datetime, to_seconds
from wattfare_schemas.base import UNSET_CLOCK_BEFORE
from wattfare_services.state import facts
from wattfare_services.state.clock_history import (
    HOLD_S,
    LONG_JUMP_S,
    ClockHistory,
    ClockStep,
    Restamp,
)
from wattfare_services.state.facts import Fact, Irregularity
from wattfare_services.state.restamping import restamp_site
from wattfare_services.state.site import NEVER_S, SiteState

UNSET_CLOCK_S = to_seconds(UNSET_CLOCK_BEFORE)
# Several intake workers stamp a site's events, and their clocks may differ by this much.
_TOLERANCE_S = STEP_S
# No site is stopped for longer, so it is the clock that has changed.
_MAX_JUMP_S = 5 * 365 * DAY_S
# The rest of a jump may have been the time for which the site was stopped.
_OLD_JUMP_SHARE = 0.9


def follow_host(site_state: SiteState, time_s: int) -> list[Fact]:
    """Set a live site's clock to its host's."""
    if abs(time_s - site_state.now_s) <= _TOLERANCE_S:
        site_state.now_s = max(site_state.now_s, time_s)
        return []
    step = ClockStep(site_state.now_s, time_s)
    history = site_state.clock
    if (
        restamp := _undo_shift(history, step)
        or _undo_set_back(history, step)
        or _undo_jump(history, step)
    ):
        return _correct(site_state, restamp, is_trusted=True)
    if step.size_s < 0 or step.size_s > _MAX_JUMP_S or step.from_s < UNSET_CLOCK_S <= step.to_s:
        return _shift(site_state, step)
    site_state.clock.add_jump(step)
    site_state.now_s = time_s
    if step.size_s <= LONG_JUMP_S:
        return []
    message = (
        f"the host's clock went {_describe(site_state, step)} with no event between. "
        f"If wattfare was not stopped for that long, set the clock within {HOLD_S // DAY_S} days"
    )
    return [Irregularity("clock-jumped", message)]


def check_is_set(site_state: SiteState) -> list[Fact]:
    """Tell the operator if the host's clock was never set."""
    if site_state.now_s >= UNSET_CLOCK_S:
        return []
    message = f"the host's clock says {to_datetime(site_state.now_s):%F}; set it"
    return [Irregularity("clock-unset", message)]


def _undo_jump(history: ClockHistory, step: ClockStep) -> Restamp | None:
    """Take a step back of the clock as the correction of an earlier jump ahead, if one fits.

    A recent jump must be at least as large as the step. An old one must be about as large.

    Example: a host boots on Monday with its clock at Friday, and is set right an hour later. Only
    the times of that hour are moved, by four days.
    """

    def is_cause(jump: ClockStep) -> bool:
        is_recent = step.from_s <= jump.to_s + HOLD_S
        min_s = 0 if is_recent else _OLD_JUMP_SHARE * jump.size_s
        return min_s < -step.size_s <= jump.size_s + _TOLERANCE_S

    if not (causes := list(filter(is_cause, history.jumps))):
        return None
    history.jumps = history.jumps[: history.jumps.index(causes[-1])]
    history.set_back = Restamp(step, causes[-1], 0, step.size_s)
    return history.set_back


def _undo_set_back(history: ClockHistory, step: ClockStep) -> Restamp | None:
    """Take back a trusted step back, if the clock soon returns to just where it was."""
    earlier = history.set_back
    if earlier is None or step.size_s < 0 or step.from_s > earlier.step.to_s + HOLD_S:
        return None
    # Each of the two steps is known only to within the time between two ticks.
    if abs(step.size_s + earlier.step.size_s) > 2 * _TOLERANCE_S:
        return None
    history.set_back = None
    return earlier.undone_by(step)


def _undo_shift(history: ClockHistory, step: ClockStep) -> Restamp | None:
    """Take back the last shift, if the clock soon returns to about where it was."""
    shift = history.shift
    if shift is None or step.from_s > shift.to_s + HOLD_S:
        return None
    if abs(step.size_s + shift.size_s) > abs(shift.size_s) / 2:
        return None
    history.shift = None
    history.jumps = []
    return Restamp(step, shift, -floor_step(shift.size_s), step.size_s)


def _shift(site_state: SiteState, step: ClockStep) -> list[Fact]:
    """Move all of the site's times along with the clock.

    A new site's first clock was probably the wrong one. An older site's probably was not.

    Example: a site opens in 1970, and its clock is set after ten minutes. A session that began five
    minutes before that step began five minutes before the new time.
    """
    is_new = step.from_s < site_state.opened_s + DAY_S or step.from_s < UNSET_CLOCK_S
    is_trusted = step.to_s >= UNSET_CLOCK_S and (is_new or abs(step.size_s) <= LONG_JUMP_S)
    by_s = floor_step(step.size_s)
    restamp = Restamp(step, ClockStep(NEVER_S, NEVER_S), by_s, by_s)
    if is_trusted:
        site_state.clock = ClockHistory(set_back=restamp if step.size_s < 0 else None)
    else:
        site_state.clock = ClockHistory(shift=step)
    return _correct(site_state, restamp, is_trusted=is_trusted)


def _correct(site_state: SiteState, restamp: Restamp, *, is_trusted: bool) -> list[Fact]:
    """Convert the site's times. Receipts follow only if the new clock is trusted."""
    ended = site_state.ended_sessions
    corrected = facts.ClockCorrected(restamp)
    restamp_site(site_state, restamp)
    message = (
        f"the host's clock was set {_describe(site_state, restamp.step)}. "
        "Sessions and load were moved with it. If the new time is wrong, set the clock again"
    )
    receipts = [facts.Ended(session) for session in ended.values() if is_trusted]
    return [corrected, facts.Configured(), Irregularity("clock-corrected", message), *receipts]


def _describe(site_state: SiteState, step: ClockStep) -> str:
    before, after = (to_datetime(time_s, site_state.site.zone) for time_s in step)
    return f"from {before:%F %R} to {after:%F %R}"
