"""Decides which stations may connect, and which of the site's chargers each one is."""

import base64
import re
from collections.abc import Collection

from starlette.websockets import WebSocket

from wattfare_services.client import security
from wattfare_services.io.access_file import Access, Station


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


def is_authenticated(socket: WebSocket, station: Station, *, is_local: bool) -> bool:
    """Whether a connection has the station's password, or is local and needs none."""
    if station.password is None:
        origin = socket.headers.get("origin", "file://")
        is_own_page = origin == "file://" or security.is_loopback(security.parse_host(origin))
        return is_local and security.is_from_this_machine(socket) and is_own_page
    scheme, _, encoded = socket.headers.get("authorization", "").partition(" ")
    try:
        given = base64.b64decode(encoded) if scheme.lower() == "basic" else b""
    except ValueError:
        return False
    password = station.password.get_secret_value()
    forms = [password.encode()]
    # OCPP's own key is hexadecimal, and some stations send the bytes that it stands for.
    if re.fullmatch(r"([0-9A-Fa-f]{2}){16,20}", password):
        forms.append(bytes.fromhex(password))
    return any(security.is_same_secret(given, f"{station.id}:".encode() + form) for form in forms)
