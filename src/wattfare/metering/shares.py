"""Divides a stretch's energy into what is billed, what is disputed and what is unassigned."""

from wattfare.metering.occupancy import Occupancy, Settlement, Shares, Stretch


def _split_later(stretch: Stretch) -> tuple[int, int]:
    """The energy after a session's last count, as what may be its own and what is not."""
    return (0, stretch.later_mwh) if stretch.is_final else (stretch.later_mwh, 0)


def divide(occupancy: Occupancy, earlier_mwh: int) -> Shares:
    """Divide a stretch's energy. `earlier_mwh` is what is unassigned just before it.

    A session is billed its own believed energy. What the meter showed beyond that is disputed,
    unless a final count rules it out, and then it is unassigned. The operator's total takes from
    each of these only what is still there, so no energy is on two receipts. Believed energy that it
    leaves is unassigned, and doubtful energy that it leaves is dropped.

    Example: a session's last reading is 3 kWh, and the next known start is 9 kWh. The operator
    accepts the 6 kWh in dispute, and 9 are billed. Then a lost session from 4 to 9 kWh is reported.
    The stretch now ends at 4 kWh, and so does the bill.
    """
    shares = _divide_before_write_off(occupancy, earlier_mwh)
    if (off_mwh := min(shares.unassigned_mwh, occupancy.write_off_mwh)) > 0:
        left_mwh = shares.unassigned_mwh - off_mwh
        return shares._replace(unassigned_mwh=left_mwh, written_off_mwh=off_mwh)
    return shares


def _divide_before_write_off(occupancy: Occupancy, earlier_mwh: int) -> Shares:
    stretch = occupancy.stretch
    unsure_mwh, spare_mwh = _split_later(stretch)
    if (settlement := occupancy.settlement) is None:
        return Shares(stretch.own_mwh, stretch.doubtful_mwh + unsure_mwh, spare_mwh)
    earlier_mwh = min(earlier_mwh, settlement.earlier_mwh)
    wanted_mwh = settlement.total_mwh - settlement.earlier_mwh
    # Energy that the meter had not shown may be that which it shows now.
    claimed_mwh = min(spare_mwh, settlement.later_mwh + settlement.unshown_mwh)
    metered_mwh = min(wanted_mwh, stretch.own_mwh + unsure_mwh + claimed_mwh)
    unshown_mwh = 0 if settlement.is_guess and stretch.is_read_to_end else settlement.unshown_mwh
    added_mwh = min(wanted_mwh - metered_mwh, stretch.doubtful_mwh + unshown_mwh)
    left_mwh = stretch.own_mwh + stretch.later_mwh - metered_mwh
    return Shares(earlier_mwh + metered_mwh + added_mwh, 0, left_mwh, added_mwh, earlier_mwh)


def settle(occupancy: Occupancy, total_mwh: int, earlier_mwh: int) -> Settlement:
    """Say where the total that an operator gives a session comes from.

    First comes all that the meter showed during the session. Next is the unassigned energy after
    it, and then the `earlier_mwh` before it. Only the rest is new to the site's load. If no count
    bounds the session yet, that rest is a guess, and holds only until one does.

    Example: a session of 3 kWh is followed by 6 unassigned kWh. A total of 10 kWh takes those, and
    adds 1 kWh to the load.
    """
    stretch = occupancy.stretch
    unsure_mwh, spare_mwh = _split_later(stretch)
    rest_mwh = max(total_mwh - stretch.own_mwh - unsure_mwh - stretch.doubtful_mwh, 0)
    later_mwh = min(rest_mwh, spare_mwh)
    earlier_mwh = min(rest_mwh - later_mwh, earlier_mwh)
    unshown_mwh = rest_mwh - later_mwh - earlier_mwh
    return Settlement(total_mwh, earlier_mwh, later_mwh, unshown_mwh, not stretch.is_read_to_end)
