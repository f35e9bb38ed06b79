"""Posts each alert to the operator's own address."""

import asyncio
import contextlib
import logging
import time
from datetime import timedelta

import httpx

from wattfare.clock import DAY_S
from wattfare_schemas.codec import encode
from wattfare_schemas.outbound import Alert
from wattfare_services.client.notebook import Notebook
from wattfare_services.client.view import SiteView, now
from wattfare_services.runtime.database import NotStored

logger = logging.getLogger(__name__)

_NEWS_FOR = timedelta(days=1)
_RETRIES_AFTER_S = (1, 5, 30, 120)


class Webhook:
    """At least once, in order. One that keeps failing is tried again after the next restart."""

    def __init__(self, url: str, view: SiteView, notebook: Notebook) -> None:
        self._url, self._notebook = url, notebook
        self._waiting: asyncio.Queue[Alert] = asyncio.Queue(10_000)
        view.listeners.append(self._hear)

    def _hear(self, event: object) -> None:
        if (
            isinstance(event, Alert)
            and event.timestamp > now() - _NEWS_FOR
            and not self._waiting.full()
        ):
            self._waiting.put_nowait(event)

    async def run(self) -> None:
        async with httpx.AsyncClient(
            timeout=10, headers={"Content-Type": "application/json"}
        ) as client:
            while True:
                alert = await self._waiting.get()
                key = f"{alert.site_id}/{alert.id}"
                is_new = not self._notebook.ask("SELECT 1 FROM sent_alerts WHERE id = ?", key)
                if is_new and await self._post(client, alert):
                    with contextlib.suppress(NotStored):
                        self._notebook.write(
                            "INSERT INTO sent_alerts VALUES (?, ?)", key, time.time()
                        )
                        self._notebook.write(
                            "DELETE FROM sent_alerts WHERE time_s < ?", time.time() - 2 * DAY_S
                        )

    async def _post(self, client: httpx.AsyncClient, alert: Alert) -> bool:
        for wait_s in (*_RETRIES_AFTER_S, 0):
            try:
                async with client.stream("POST", self._url, content=encode(alert)) as response:
                    if response.is_success:
                        return True
                    cause = f"status {response.status_code}"
            except httpx.HTTPError as error:
                cause = type(error).__name__
            # The address may hold a secret, and so is not logged.
            logger.warning("the webhook did not take an alert: %s", cause)
            await asyncio.sleep(wait_s)
        return False
