"""Drops a meter's old observations, once no receipt can change by them."""

from collections.abc import Callable, Container
from dataclasses import replace

from wattfare.metering.ledger import Ledger
from wattfare.metering.observations import Observation
from wattfare.metering.occupancy import Occupancy
from wattfare.metering.shares import divide


def seal(ledger: Ledger, is_settled: Callable[[Occupancy], bool]) -> None:
    """Seal a meter's oldest sessions, as far as they are settled.

    A sealed stretch stays as it is, but the operator can still divide it otherwise. The next
    stretch goes on from its last count, however much later that begins.

    Example: a session that ended at 3 kWh is sealed. A month later the next one starts at 9 kWh,
    and the 6 kWh between are unassigned.
    """
    occupancies = ledger.occupancies
    count = 0
    for at, each in enumerate(occupancies):
        if not (each.is_sealed or is_settled(each)):
            break
        count = count if each.is_sealed or each.session_id is None else at + 1
    if not count:
        return
    for each in occupancies[:count]:
        each.is_sealed = True
        each.readings = []
    last = occupancies[count - 1]
    if count == len(occupancies):
        count_mwh = last.stretch.last and last.stretch.last.count_mwh
        time_s = max(last.closed_s, last.started_s + 1)
        vacancy = Occupancy.begin(None, time_s, last.rating_kw, count_mwh)
        vacancy.stretch.last = last.stretch.last
        ledger.meter.vacancies.append(vacancy)
        occupancies.append(vacancy)
    from_s = occupancies[count].started_s
    ledger.meter.unnamed = [each for each in ledger.meter.unnamed if each.time_s > from_s]


def trim(ledger: Ledger, before_s: int) -> None:
    """Drop the old readings of a meter that has had no session since, such as a building's."""
    vacancy = ledger.occupancies[-1]
    stretch = vacancy.stretch
    ends_s = (span.end_s for span in reversed(stretch.later) if span.end_s <= before_s)
    if vacancy.session_id is not None or (from_s := next(ends_s, None)) is None:
        return
    first = Observation(from_s, 0)
    ledger.meter.unnamed = [each for each in ledger.meter.unnamed if each.order() >= first.order()]
    vacancy.start_mwh = None
    dropped_mwh = sum(span.energy_mwh for span in stretch.later if span.end_s <= from_s)
    stretch.later = [span for span in stretch.later if span.end_s > from_s]
    stretch.estimated = [span for span in stretch.estimated if span.end_s > from_s]
    vacancy.write_off_mwh = max(vacancy.write_off_mwh - max(dropped_mwh, 0), 0)
    vacancy.shares = divide(vacancy, 0)


def forget(
    ledger: Ledger, kept: Container[str | None], is_waiting: Callable[[Occupancy], bool]
) -> None:
    """Drop the sealed stretches whose sessions are not `kept`, unless the operator has yet to act.

    The neighbours of what stays stay too, as vacancies, since it goes on from their last counts
    and may have been given their energy. A vacancy after the last session has its own first count.
    """
    occupancies = ledger.occupancies
    is_needed = [
        each.session_id in kept or not each.is_sealed or is_waiting(each) for each in occupancies
    ]
    meter = ledger.meter
    meter.session_ids = [key for key in meter.session_ids if key in kept]
    meter.vacancies = []
    for at, each in enumerate(occupancies):
        is_last_session = at == len(occupancies) - 2 and occupancies[-1].session_id is None
        near = is_needed[max(at - 1, 0) : at + (1 if is_last_session else 2)]
        if each.session_id not in meter.session_ids and any(near):
            meter.vacancies.append(replace(each, session_id=None) if each.session_id else each)
