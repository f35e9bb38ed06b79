"""The secret in each charger's QR code, which shows that a phone has been at the charger."""

import base64
import hmac
import secrets
from dataclasses import dataclass

from wattfare_services.client.local_store import LocalStore
from wattfare_services.client.security import is_same_secret
from wattfare_services.client.site_view import SiteView

# 96 bits, and still a code that a phone reads from a small sticker.
_KEY_CHARS = 16


@dataclass(frozen=True)
class PrintedCodes:
    """One site's codes.

    A site from before there were secrets has plain codes on its chargers, and keeps those
    until it makes new ones.
    """

    store: LocalStore
    view: SiteView

    def _secret(self) -> str | None:
        sql = "SELECT secret FROM code_secrets WHERE site = ?"
        return next((each for (each,) in self.store.query(sql, self.view.site.id)), None)

    def _make_secret(self, *, keeps_plain: bool) -> str:
        secret = secrets.token_urlsafe(32)
        row = self.view.site.id, secret, keeps_plain
        self.store.write("INSERT OR REPLACE INTO code_secrets VALUES (?, ?, ?)", *row)
        return secret

    def renew(self) -> None:
        """End every code that has been printed."""
        self._make_secret(keeps_plain=False)

    def key(self, charger_id: str) -> str:
        """The secret in a charger's code, if any. The site's own is made at the first call."""
        if self.takes_plain(charger_id):
            return ""
        secret = self._secret() or self._make_secret(keeps_plain=True)
        signed = hmac.digest(secret.encode(), charger_id.encode(), "sha256")
        return base64.urlsafe_b64encode(signed).decode()[:_KEY_CHARS]

    def takes_plain(self, charger_id: str) -> bool:
        """Whether a charger has a code with no secret, which still holds."""
        site_id = self.view.site.id
        query = self.store.query
        return bool(
            query("SELECT 1 FROM upgrades WHERE time_s > ?", self.view.added_s(charger_id))
            and not query("SELECT 1 FROM code_secrets WHERE site = ? AND NOT keeps_plain", site_id)
        )

    def admit(self, charger_id: str, key: str, *, is_local: bool) -> bool:
        """Whether a phone has come by a charger's code.

        Until a site has printed any, someone at the server can try its pages with no code.
        """
        is_printed = self._secret() is not None
        if not key:
            return self.takes_plain(charger_id) or (is_local and not is_printed)
        return is_printed and is_same_secret(key, self.key(charger_id))
