"""Posts each alert to the operator's own address."""

import asyncio
import contextlib
import logging
import operator
import time
from datetime import timedelta

import httpx
import tenacity

from wattfare.clock import DAY_S
from wattfare_schemas.codec import encode
from wattfare_schemas.outbound import Alert
from wattfare_services.client.local_store import LocalStore
from wattfare_services.client.site_view import SiteView
from wattfare_services.client.times import now
from wattfare_services.runtime.bus import NotStored

logger = logging.getLogger(__name__)

_NEWS_FOR = timedelta(days=1)
_RETRIES_AFTER_S = (1, 5, 30, 120)


class Webhook:
    """Posts alerts at least once and in order. One that keeps failing waits for a restart."""

    def __init__(self, url: str, view: SiteView, store: LocalStore) -> None:
        self._url = url
        self._store = store
        self._waiting: asyncio.Queue[Alert] = asyncio.Queue(10_000)
        view.listeners.append(self._queue_alert)

    def _queue_alert(self, event: object) -> None:
        if isinstance(event, Alert) and event.timestamp > now() - _NEWS_FOR:
            with contextlib.suppress(asyncio.QueueFull):
                self._waiting.put_nowait(event)

    async def run(self) -> None:
        """Post each alert that has not been posted before, for ever."""
        headers = {"Content-Type": "application/json"}
        async with httpx.AsyncClient(timeout=10, headers=headers) as client:
            while True:
                alert = await self._waiting.get()
                key = f"{alert.site_id}/{alert.id}"
                is_new = not self._store.query("SELECT 1 FROM sent_alerts WHERE id = ?", key)
                if is_new and await self._post(client, alert):
                    with contextlib.suppress(NotStored):
                        self._store.write("INSERT INTO sent_alerts VALUES (?, ?)", key, time.time())
                        before_s = time.time() - 2 * DAY_S
                        self._store.write("DELETE FROM sent_alerts WHERE time_s < ?", before_s)

    @tenacity.retry(
        retry=tenacity.retry_if_result(operator.not_),
        wait=tenacity.wait_chain(*map(tenacity.wait_fixed, _RETRIES_AFTER_S)),
        stop=tenacity.stop_after_attempt(len(_RETRIES_AFTER_S) + 1),
        retry_error_callback=lambda _state: False,
    )
    async def _post(self, client: httpx.AsyncClient, alert: Alert) -> bool:
        try:
            async with client.stream("POST", self._url, content=encode(alert)) as response:
                if response.is_success:
                    return True
                cause = f"status {response.status_code}"
        except httpx.HTTPError as error:
            cause = type(error).__name__
        # The address may hold a secret, and so is not logged.
        logger.warning("the webhook did not take an alert: %s", cause)
        return False
