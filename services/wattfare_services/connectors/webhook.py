"""Posts each alert to the operator's own address."""

import logging

import httpx

from wattfare_schemas.alerts import AlertState
from wattfare_schemas.codec import encode
from wattfare_services.client.local_store import LocalStore
from wattfare_services.client.site_views import SiteViews
from wattfare_services.connectors.sending import AlertSender

logger = logging.getLogger(__name__)


class Webhook(AlertSender[AlertState]):
    """Posts every `alert-state` event as JSON."""

    event_type = AlertState

    def __init__(self, url: str, views: SiteViews, store: LocalStore) -> None:
        super().__init__(views, store)
        self._url = url
        self._client = httpx.AsyncClient(timeout=10, headers={"Content-Type": "application/json"})

    def key_to_send(self, event: AlertState) -> str:
        """Each event is sent by itself."""
        return f"{event.site_id}/{event.id}"

    async def send(self, event: AlertState) -> bool:
        """Post an alert."""
        try:
            async with self._client.stream("POST", self._url, content=encode(event)) as response:
                if response.is_success:
                    return True
                cause = f"status {response.status_code}"
        except httpx.HTTPError as error:
            cause = type(error).__name__
        # The address may hold a secret, and so is not logged.
        logger.warning("the webhook did not take an alert: %s", cause)
        return False
