"""Turns the limits that others have set on a station into caps on its chargers.

Such a limit comes from the grid operator or from a building's energy manager. The station keeps it
whatever the gateway sends, so plans and offers must count on no more.
"""

import math
import time
from collections.abc import Collection, Iterable, Iterator
from itertools import pairwise

from wattfare.clock import to_datetime
from wattfare.schedule import schedule_from
from wattfare_schemas.signals import Limit, LimitRemoved
from wattfare_services.gateway.core.matching import digest
from wattfare_services.gateway.core.profiles import Connector, StatedSchedule
from wattfare_services.gateway.core.station import StationConnection

# Each period is a cap, and each cap makes a new plan. Later periods become one, at their lowest.
_MAX_PERIODS = 24
_LISTED = "-listed"


def _spans(stated: StatedSchedule, connector: Connector) -> Iterator[tuple[int, float, float]]:
    """The start, the end and the limit in kW of each period that has yet to end."""
    usable_share = min(stated.phases / connector.phases, 1)
    schedule = stated.in_kw(connector._replace(kw_per_a=connector.kw_per_a * usable_share))
    from_s = int(max(time.time(), stated.valid_s[0]))
    end_s = min(stated.end_s or math.inf, stated.valid_s[1])
    ahead = [period for period in schedule_from(schedule, from_s) if period[0] < end_s]
    if rest := ahead[_MAX_PERIODS - 1 :]:
        ahead[_MAX_PERIODS - 1 :] = [(rest[0][0], min(limit_kw for _, limit_kw in rest))]
    for (start_s, limit_kw), (until_s, _) in pairwise([*ahead, (end_s, 0.0)]):
        if until_s > start_s:
            yield int(start_s), until_s, limit_kw


class OutsideLimits:
    """One station's limits. Each is known by its source and its connector, with zero for all."""

    def __init__(self, connection: StationConnection) -> None:
        self._connection = connection
        self._context = connection.context
        self._prefix = f"station-{digest(connection.station.id)[:8]}-"

    def key(self, source: str, connector: int) -> str:
        """What the ids of a limit's caps begin with."""
        return f"{self._prefix}{source}-{connector}-"

    def _cap_ids(self, prefix: str) -> set[str]:
        """Those that have yet to end. What was sent from here is newer than what the view shows."""
        ends_s = {cap.limit_id: math.inf for cap in self._context.view.caps_ahead()}
        ends_s |= self._context.cap_ends_s
        return {k for k, end_s in ends_s.items() if k.startswith(prefix) and end_s > time.time()}

    async def set(
        self, source: str, connector: int, schedules: Iterable[StatedSchedule], *, is_listed: bool
    ) -> None:
        """Replace a limit. `is_listed` says that it is among the station's profiles."""
        connection = self._connection
        view = self._context.view
        key = self.key(source, connector)
        numbers = [each for each in connection.connectors if connector in (0, each)]
        if not numbers:
            return
        chargers = tuple(map(connection.charger_id, numbers))
        rating_kw = sum(view.site.ratings_kw[each] for each in chargers)
        # Amps are for each phase, and the chargers may all be on one.
        described = (connection.describe_connector(each, None) for each in numbers)
        weakest = min(described, key=lambda each: each.kw_per_a)
        spans = [span for each in schedules for span in _spans(each, weakest)]
        caps = [
            Limit(
                **view.header(),
                limit_id=f"{key}{number}" + (_LISTED if is_listed else ""),
                start=to_datetime(start_s),
                end=None if end_s == math.inf else to_datetime(int(end_s)),
                limit_kw=round(limit_kw, 6),
                charger_ids=chargers,
            )
            for number, (start_s, end_s, limit_kw) in enumerate(spans, 1)
            if limit_kw < rating_kw
        ]
        await self._replace(self._cap_ids(key), caps)

    async def clear(self, source: str, connector: int) -> None:
        """End a limit. With no connector, that is every limit from its source."""
        prefix = self.key(source, connector) if connector else f"{self._prefix}{source}-"
        await self._replace(self._cap_ids(prefix), [])

    async def keep_only(self, keys: Collection[str]) -> None:
        """End the limits that a station's profiles had, and no longer have.

        Many stations list none that they have notified. Such a one holds until it is cleared.
        """
        listed = (each for each in self._cap_ids(self._prefix) if each.endswith(_LISTED))
        await self._replace({each for each in listed if not each.startswith(tuple(keys))}, [])

    async def _replace(self, old_ids: Collection[str], caps: list[Limit]) -> None:
        """Publish the new caps, and only then remove the others, so as to leave no gap."""
        ends_s = {cap.limit_id or "": cap.end.timestamp() if cap.end else math.inf for cap in caps}
        gone = sorted(key for key in old_ids if key not in ends_s)
        removals = [LimitRemoved(**self._context.view.header(), limit_id=key) for key in gone]
        await self._context.bus.publish([*caps, *removals])
        self._context.cap_ends_s |= dict.fromkeys(gone, 0.0) | ends_s
