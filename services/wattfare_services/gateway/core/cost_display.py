"""Gives a station the running and the final cost of its sessions, for its display."""

import contextlib
import time
from dataclasses import dataclass, field
from decimal import Decimal

from wattfare_services.client.rate_limit import RateLimit
from wattfare_services.gateway.core.driver_requests import wait_for_stop
from wattfare_services.gateway.core.protocol import Adapter
from wattfare_services.gateway.core.station import StationConnection

# A call that gets no answer holds up the limits behind it.
_MAX_FAILURES = 3


@dataclass(slots=True)
class CostDisplay:
    """One station's running costs.

    Attributes:
        is_on: False once the station is known not to show costs.
        due_s: When a cost that had to wait may be sent.
    """

    connection: StationConnection
    adapter: Adapter
    is_on: bool
    due_s: float | None = None
    _failures: int = 0
    _shown: dict[int, tuple[int, Decimal]] = field(default_factory=dict)
    _sends: RateLimit = field(default_factory=lambda: RateLimit(1 / 20, 5))

    async def send_next(self) -> bool:
        """Send one cost that has changed, and return False if none was due."""
        self.due_s = None
        for number in self.connection.connectors if self.is_on else ():
            if (transaction := self.connection.open_transaction(number)) is None:
                continue
            cost = self.connection.context.view.session(transaction.session_id).cost()
            if cost is None or self._shown.get(number) == (transaction.id, cost.amount):
                continue
            if wait_s := self._sends.wait_s(str(number)):
                self.due_s = time.time() + wait_s
                continue
            self._sends.take(str(number))
            self._shown[number] = transaction.id, cost.amount
            is_shown = False
            with contextlib.suppress(TimeoutError):
                is_shown = await self.adapter.show_cost(transaction, cost.amount)
            self._failures = 0 if is_shown else self._failures + 1
            self.is_on = self._failures < _MAX_FAILURES
            return True
        return False


async def final_cost(connection: StationConnection) -> Decimal | None:
    """Wait a little for the receipt of a station's last stop, and return its amount."""
    outcome = await wait_for_stop(connection)
    receipt = outcome and connection.context.view.session(outcome.session_id or "").receipt
    return receipt.amount if receipt else None
