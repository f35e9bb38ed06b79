"""Decides which stations may connect, and which of the site's chargers each one is."""

import base64
import re
from collections.abc import Callable, Collection
from typing import Literal, NamedTuple

from starlette.websockets import WebSocket

from wattfare_services.client import security
from wattfare_services.client.rate_limit import RateLimit, client_key
from wattfare_services.io.access_file import Access, Station

RefusalKind = Literal["too-often", "unknown", "protocol", "challenge", "credentials"]
# The ASGI extension in which the server gives the name in a client certificate that it trusts.
CERTIFICATE_EXTENSION = "wattfare.client_certificate"


class Refusal(NamedTuple):
    """Why a connection is refused: a word for the metrics, and a reason for the operator."""

    kind: RefusalKind
    reason: str


class Admitted(NamedTuple):
    """A station that may connect, and its security profile, which is None if it needed none."""

    station: Station
    security_profile: int | None


def find_station(access: Access, chargers: Collection[str], station_id: str) -> Station | None:
    """The station of this id, with the site's chargers on its connectors, or None if unknown.

    The access file may list its connectors. Otherwise the charger `ID-N` is on connector N, and a
    charger with the station's own id is on connector 1 unless `ID-1` is.
    """
    station = next((each for each in access.stations if each.id == station_id), None)
    if station is not None and station.connectors:
        return station if all(key in chargers for key in station.connectors) else None
    numbered = {1: station_id} if station_id in chargers else {}
    pattern = re.compile(re.escape(station_id) + r"[-/](\d\d?)", re.ASCII)
    numbered |= {int(found[1]): key for key in chargers if (found := pattern.fullmatch(key))}
    connectors = tuple(numbered.get(n, "") for n in range(1, max(numbered, default=0) + 1))
    # A charger that is listed under a station is that station's alone.
    is_taken = any(set(connectors) & set(each.connectors) for each in access.stations)
    if not station_id or not connectors or is_taken:
        return None
    return (station or Station(id=station_id)).model_copy(update={"connectors": connectors})


def could_own_certificate(access: Access, chargers: Collection[str], station: Station) -> bool:
    """Whether the site of this access and these chargers could own a station's certificate.

    An entry that asks for a certificate comes before a station that merely has that name.
    """
    name = station.certificate_name or station.id
    rivals = [each for each in access.stations if (each.certificate_name or each.id) == name]
    if (unlisted := find_station(access, chargers, name)) and not unlisted.certificate_name:
        rivals.append(unlisted)
    return any(each.asks_for_certificate or not station.asks_for_certificate for each in rivals)


class Admission:
    """Checks the credentials of one site's stations.

    `is_local` says that only this machine can reach the server. `is_claimed_elsewhere` says whether
    a station's certificate could be that of another site's.
    """

    def __init__(self, is_claimed_elsewhere: Callable[[Station], bool], *, is_local: bool) -> None:
        self._is_claimed_elsewhere = is_claimed_elsewhere
        self._is_local = is_local
        self._failures = RateLimit(0.1, 10)
        self._attempts = RateLimit(50, 2_000)

    def admit(self, socket: WebSocket, station: Station | None) -> Admitted | Refusal:
        """Decide on a connection, which claims to be that station."""
        client = client_key(socket)
        own_key = client + (station.id if station else "")
        if self._attempts.wait_s(client) or self._failures.wait_s(own_key):
            return Refusal("too-often", "it has tried too often")
        self._attempts.take(client)
        if station is None:
            return Refusal("unknown", "the site has no such charger")
        verdict = self._authenticate(socket, station)
        if isinstance(verdict, Refusal) and verdict.kind == "credentials":
            self._failures.take(own_key)
        return verdict

    def _authenticate(self, socket: WebSocket, station: Station) -> Admitted | Refusal:
        """Profile 1 is a password, 2 a password over TLS, and 3 a client certificate."""
        name = socket.scope.get("extensions", {}).get(CERTIFICATE_EXTENSION, {}).get("name")
        own_name = station.certificate_name or station.id
        if name == own_name and not self._is_claimed_elsewhere(station):
            return Admitted(station, 3)
        if name == own_name and (station.security_profile == 3 or station.password is None):
            return Refusal(
                "credentials", "a station of another site goes by its certificate's name"
            )
        if name is not None and (station.security_profile == 3 or station.password is None):
            return Refusal("credentials", f"its certificate is for {name!r}, not for {own_name!r}")
        if station.security_profile == 3:
            return Refusal("credentials", "it showed no client certificate, and must")
        is_encrypted = socket.scope["scheme"] == "wss"
        if station.security_profile == 2 and not is_encrypted:
            return Refusal("credentials", "it came without TLS, and must use that")
        if station.password is None:
            if self._is_local and _is_local_program(socket):
                return Admitted(station, None)
            return Refusal("credentials", "the access file lists no password for it")
        if "authorization" not in socket.headers:
            return Refusal("challenge", "it gave no password, and was asked for one")
        if not _has_password(socket, station.id, station.password.get_secret_value()):
            return Refusal("credentials", "its password is wrong")
        return Admitted(station, 2 if is_encrypted else 1)


def _is_local_program(socket: WebSocket) -> bool:
    origin = socket.headers.get("origin", "file://")
    is_own_page = origin == "file://" or security.is_loopback(security.parse_host(origin))
    return security.is_from_this_machine(socket) and is_own_page


def _has_password(socket: WebSocket, station_id: str, password: str) -> bool:
    scheme, _, encoded = socket.headers.get("authorization", "").partition(" ")
    try:
        given = base64.b64decode(encoded) if scheme.lower() == "basic" else b""
    except ValueError:
        return False
    forms = [password.encode()]
    # OCPP's own key is hexadecimal, and some stations send the bytes that it stands for.
    if re.fullmatch(r"([0-9A-Fa-f]{2}){16,20}", password):
        forms.append(bytes.fromhex(password))
    return any(security.is_same_secret(given, f"{station_id}:".encode() + form) for form in forms)
