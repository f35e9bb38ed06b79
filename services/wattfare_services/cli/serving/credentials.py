"""Gathers the web service's credentials from its variables and its file."""

from collections.abc import Callable

from wattfare.errors import InputError, explained
from wattfare_services.cli.serving.settings import ServerSettings
from wattfare_services.client.settings_files import keep_in_force
from wattfare_services.client.site_views import SiteViews
from wattfare_services.io.credentials_file import Credentials, make_credentials, read_credentials
from wattfare_services.io.watched_file import WatchedFile
from wattfare_services.runtime.bus import Bus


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
            self._file = WatchedFile.open(path, lambda each: with_given(read_credentials(each)))

    @property
    def credentials(self) -> Credentials:
        """Those that hold now."""
        return (self._file.content if self._file else None) or self._given

    async def follow(self, bus: Bus, views: SiteViews, on_change: Callable[[], None]) -> None:
        """Read the file again whenever it changes, for ever."""
        await keep_in_force("credentials", self._file, bus, views, on_change)
