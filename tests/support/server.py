"""A real `wattfare serve`, or another process that listens."""

import html
import re
import subprocess
import uuid
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import httpx

from tests.support import WATTFARE, environment, until
from tests.support.kafka import end
from tests.support.ports import reserve_port


def ago(minutes: float) -> str:
    return (datetime.now(UTC) - timedelta(minutes=minutes)).isoformat()


class Server:
    password: str | None = None

    def __init__(
        self,
        folder: Path,
        *options: object,
        command: Sequence[str] = (),
        env: Mapping[str, str] | None = None,
        waits: bool = True,
    ) -> None:
        self.folder, self._env, self._waits = folder, dict(env or {}), waits
        self._codes: dict[str, str] = {}
        self._command = command or [WATTFARE, "serve", *map(str, options)]
        if "WATTFARE_PORT" not in self._env:
            self._env["WATTFARE_PORT"] = str(reserve_port())

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            end(self.process)
            raise
        return self

    def __exit__(self, *_: object) -> None:
        end(self.process)

    def start(self) -> None:
        self.log = self.folder / f"server-{uuid.uuid4().hex[:6]}.log"
        with self.log.open("w") as file:
            self.process = subprocess.Popen(
                self._command, cwd=self.folder, env=environment(self._env), stdout=file, stderr=file
            )
        if self._waits:
            self.wait()

    def wait(self) -> None:
        def address() -> "re.Match[str] | None":
            assert self.process.poll() is None, self.log.read_text()
            return re.search(r"wattfare is at (\S+:\d+)\n", self.log.read_text())

        found = until(address, "the server")
        assert found is not None
        self.url = found[1]
        token = self._env.get("WATTFARE_API_TOKEN")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.api = httpx.Client(base_url=f"{self.url}/api/v1", headers=headers, timeout=20)
        self.password = self._env.get("WATTFARE_OPERATOR_PASSWORD")

    def browser(self) -> httpx.Client:
        return httpx.Client(base_url=self.url, follow_redirects=True, timeout=20)

    def operator(self) -> httpx.Client:
        client = self.browser()
        if self.password is not None:
            # Earlier wrong passwords may have used up the tries.
            form = {"password": self.password}
            until(lambda: client.post("/sign-in", data=form).status_code != 429, "a sign-in")
        return client

    def code(self, charger_id: str, base: str = "") -> str:
        """The address in a charger's printed code, without the server's."""
        if base not in self._codes:
            self._codes[base] = html.unescape(self.operator().get(f"{base}/operator/codes").text)
        page = self._codes[base]
        path = re.escape(quote(charger_id, safe=""))
        return re.findall(rf"<small>\S+?((?:/sites/[^/]+)?/c/{path}\?k=\S+)</small>", page)[0]

    def post(self, path: str, **body: object) -> Any:
        response = self.api.post(path, json=body)
        assert response.is_success, response.text
        return response.json()

    def plug_in(self, charger_id: str, minutes_ago: float = 0, **fields: object) -> dict[str, str]:
        place = {"session_id": f"s-{uuid.uuid4().hex[:8]}", "charger_id": charger_id}
        self.post("/arrivals", **place, register_wh=1000, timestamp=ago(minutes_ago), **fields)
        return place

    def session(self, session_id: str, part: str) -> Any:
        """Waits until the session has that part."""
        return until(lambda: self.api.get(f"/sessions/{session_id}").json().get(part), part, 30)
