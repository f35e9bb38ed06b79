"""Gathers the web service's credentials from its variables and its file."""

import asyncio
import contextlib

from wattfare.errors import InputError, explained
from wattfare_services.cli.serving.file_alerts import FileAlerts
from wattfare_services.cli.serving.settings import ServerSettings
from wattfare_services.client.site_views import SiteViews
from wattfare_services.io.credentials_file import Credentials, make_credentials, read_credentials
from wattfare_services.io.watched_file import WatchedFile
from wattfare_services.runtime.bus import Bus, NotStored

_TELL_EVERY_S = 2
# The cause is only logged, since it may quote a secret.
_REFUSED = "the credentials file is faulty, so the earlier passwords and tokens still hold"


class CredentialsSource:
    """The credentials as they are now. A variable wins over the same key of the file.

    Attributes:
        is_open: Whether there are none, so that this machine alone may use the server.
    """

    def __init__(self, settings: ServerSettings) -> None:
        keys = ("operator_password", "api_token")
        given = {key: secret for key in keys if (secret := getattr(settings, key)) is not None}
        self.is_open = not given and settings.credentials is None
        if self.is_open and not settings.is_local:
            raise InputError(
                "a server that other machines can reach needs credentials; set "
                "WATTFARE_OPERATOR_PASSWORD, or give --credentials FILE to have some made"
            )

        def with_given(credentials: Credentials) -> Credentials:
            with explained("the credentials are wrong: "):
                return Credentials.model_validate(dict(credentials) | given)

        self._file = None
        self._given = with_given(Credentials())
        if (path := settings.credentials) is not None:
            make_credentials(path)
            self._file = WatchedFile(path, lambda each: with_given(read_credentials(each)))

    @property
    def credentials(self) -> Credentials:
        """Those that hold now."""
        return self._given if self._file is None else self._file.content

    async def follow(self, bus: Bus, views: SiteViews) -> None:
        """Read the file again whenever it changes, for ever."""
        alerts = FileAlerts("credentials-file-refused", bus, views)
        if self._file is None:
            await asyncio.Event().wait()
            return
        async for _ in self._file.follow(_TELL_EVERY_S):
            with contextlib.suppress(NotStored):
                await alerts.update({None: _REFUSED} if self._file.is_faulty else {})
