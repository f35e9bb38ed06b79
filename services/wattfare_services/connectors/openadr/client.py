"""Reads from an OpenADR 3.1 server, with an OAuth2 token and page by page."""

import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

import httpx

from wattfare_services.connectors.http import Answer, fetch
from wattfare_services.connectors.link import ConnectorError
from wattfare_services.io.connectors_file import OpenAdr

_PAGE = 50
_MAX_PAGES = 200


class Client:
    """A client of one server."""

    def __init__(self, settings: OpenAdr, http: httpx.AsyncClient) -> None:
        self._settings = settings
        self._http = http
        self._root = str(settings.url).rstrip("/")
        self._headers: dict[str, str] = {}

    async def events(self) -> list[Any]:
        """The events that are not over, as the server sent them.

        A query with targets leaves out the events that have none, and those are for everyone.
        """
        query: dict[str, Any] = (
            {"programID": self._settings.program_id} if self._settings.program_id else {}
        )
        found = await self._pages(query)
        if not self._settings.targets:
            return found
        targeted = await self._pages(query | {"targets": self._settings.targets})
        for_all = (each for each in found if not (isinstance(each, dict) and each.get("targets")))
        return [*targeted, *(each for each in for_all if each not in targeted)]

    async def _pages(self, query: Mapping[str, Any]) -> list[Any]:
        found: list[Any] = []
        for _ in range(_MAX_PAGES):
            page = await self._get("/events", **query, active=True, skip=len(found), limit=_PAGE)
            if not isinstance(page, list):
                raise ConnectorError(f"{self._settings.url.host} sent no list of events")
            # A server may give fewer than were asked for, so only an empty page is the last.
            if not page:
                return found
            found += page
        raise ConnectorError(f"{self._settings.url.host} has over {_MAX_PAGES} pages of events")

    async def program(self, program_id: str) -> Any:
        """One program, as the server sent it."""
        return await self._get(f"/programs/{quote(program_id, safe='')}")

    async def _get(self, path: str, **query: Any) -> Any:
        async def ask() -> Answer:
            url = self._root + path
            return await fetch(self._http, "GET", url, params=query, headers=self._headers)

        # Servers answer a token that has expired with either status.
        answer = await ask() if self._headers or not self._settings.client_id else None
        if answer is None or (answer.status in (401, 403) and self._settings.client_id):
            await self._get_token()
            answer = await ask()
        return self._read(answer, path)

    async def _get_token(self) -> None:
        settings = self._settings
        assert settings.client_secret is not None
        url = str(settings.token_url or "")
        if not url:
            answer = await fetch(self._http, "GET", f"{self._root}/auth/server")
            url = self._field(answer, "/auth/server", "tokenURL")
            if not url.startswith(("https://", f"{settings.url.scheme}://")):
                raise ConnectorError(f"{settings.url.host} wants the secret sent without TLS")
        form = {
            "grant_type": "client_credentials",
            "client_id": settings.client_id,
            "client_secret": settings.client_secret.get_secret_value(),
        } | ({"scope": settings.scope} if settings.scope else {})
        answer = await fetch(self._http, "POST", url, data=form)
        token = self._field(answer, "the client's id and secret", "access_token")
        self._headers = {"Authorization": f"Bearer {token}"}

    def _field(self, answer: Answer, asked: str, name: str) -> str:
        document = self._read(answer, asked)
        if not isinstance(document, dict) or not isinstance(value := document.get(name), str):
            raise ConnectorError(f"{self._settings.url.host} answered {asked} with no {name}")
        return value

    def _read(self, answer: Answer, asked: str) -> Any:
        problem = f"{self._settings.url.host} answered {asked} with"
        if answer.status != 200:
            raise ConnectorError(f"{problem} status {answer.status}")
        try:
            return json.loads(answer.body)
        except ValueError:
            raise ConnectorError(f"{problem} something that is not JSON") from None
