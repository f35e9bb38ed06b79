"""The access file: the stations that may connect, and the cards that may charge.

It is kept apart from the site file, whose content is published on a topic.
"""

import hashlib
import re
from datetime import time
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SecretStr,
    model_validator,
)

from wattfare.errors import explained
from wattfare.fields import MAX_ENERGY_WH, FrozenModel, Id, Service, SiteId
from wattfare.site.equipment import MAX_CHARGERS, Name
from wattfare.site.settings import check_timezone
from wattfare_schemas.migrations import rename_access_keys
from wattfare_services.io.sites.reader import read_versioned

MIN_SECRET_CHARS = 8
# No tag that a station sends has a character that cannot be printed.
_PIN_MARK = "\tPIN"


def _padded(value: object) -> object:
    return value.zfill(5) if isinstance(value, str) and re.fullmatch(r"\d:\d\d", value) else value


def pin_tag(pin: str) -> str:
    """The tag that stands for a PIN, so that the PIN itself is neither stored nor shown."""
    return _PIN_MARK + hashlib.sha256(pin.strip().upper().encode()).hexdigest()[:32].upper()


def is_pin(tag: str) -> bool:
    """Whether a tag stands for a PIN."""
    return tag.startswith(_PIN_MARK)


class Station(FrozenModel):
    """A charging station: one OCPP connection, with one or more connectors."""

    id: Name
    site: SiteId | None = Field(None, description="Left out, the first site.")
    password: Annotated[SecretStr, Field(min_length=MIN_SECRET_CHARS)] | None = None
    security_profile: Literal[1, 2, 3] = Field(1, description="The lowest that it may use.")
    certificate_name: Id | None = Field(None, description="Left out, its id.")
    # The site's chargers on its connectors 1, 2 and so on.
    connectors: tuple[Name, ...] = Field((), max_length=32)
    unit: Literal["A", "W"] | None = None
    relative: bool = False
    purpose: Literal["TxProfile", "TxDefaultProfile", "ChargePointMaxProfile"] = "TxProfile"
    meter_unit: Literal["Wh", "kWh"] = Field("Wh", description="Of what it reports as Wh.")
    max_periods: int | None = Field(None, ge=1, le=1000)
    timezone: Annotated[str, AfterValidator(check_timezone)] | None = None
    auto_start: bool = False
    auto_start_tag: str = Field("wattfare", min_length=1, max_length=20)

    @property
    def asks_for_certificate(self) -> bool:
        """Whether its entry says that it has a client certificate."""
        return self.security_profile == 3 or self.certificate_name is not None

    def is_own_tag(self, tag: str) -> bool:
        """Whether a tag is that of the gateway's remote starts, and so names no driver."""
        return self.auto_start and tag.upper() == self.auto_start_tag.upper()

    @property
    def meter_scale(self) -> int:
        """The factor from what the station reports as Wh to real Wh."""
        return 1_000 if self.meter_unit == "kWh" else 1


class Card(FrozenModel):
    """A driver's card, with their group, and their usual request and choice."""

    id: Annotated[Name, AfterValidator(str.strip), Field(max_length=64)]
    driver: Id | None = None
    group: Id | None = None
    sites: tuple[SiteId, ...] | None = Field(None, description="Left out, all sites.")
    blocked: bool = False
    choice: Service | None = None
    energy_kwh: float | None = Field(None, ge=0.001, le=MAX_ENERGY_WH / 1000)
    departure: Annotated[time, BeforeValidator(_padded)] | None = None
    stay_hours: float | None = Field(None, ge=0.05, le=24 * 30)


Verdict = Literal["Accepted", "Blocked", "Invalid"]


class Access(FrozenModel):
    """The content of an access file."""

    version: Literal[1] = 1
    open: bool | None = Field(None, description="Left out, a site is open unless it lists cards.")
    stations: tuple[Station, ...] = Field((), max_length=MAX_CHARGERS)
    cards: tuple[Card, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        for kind, names in (
            ("station", [(each.site, each.id) for each in self.stations]),
            (
                "connector",
                [(each.site, name) for each in self.stations for name in each.connectors],
            ),
            (
                "card",
                [(site, each.id.upper()) for each in self.cards for site in each.sites or [None]],
            ),
        ):
            if len(set(names)) < len(names):
                twice = next(name for site, name in names if names.count((site, name)) > 1)
                raise ValueError(f"the {kind} {twice!r} is listed twice")
        return self

    def of_site(self, site_id: str, *, is_first: bool) -> "Access":
        """The stations and cards of one site. A card that names the site comes before any other."""
        own_ids = (site_id, None) if is_first else (site_id,)
        cards = (each for each in self.cards if each.sites is None or site_id in each.sites)
        own = {
            "stations": tuple(each for each in self.stations if each.site in own_ids),
            "cards": tuple(sorted(cards, key=lambda each: each.sites is None)),
        }
        return self.model_copy(update=own)

    def card(self, tag: str) -> Card | None:
        """Look a card up by its tag. OCPP compares tags whatever their case."""
        if is_pin(tag):
            return next((card for card in self.cards if pin_tag(card.id) == tag), None)
        return next((card for card in self.cards if card.id.upper() == tag.strip().upper()), None)

    def verdict(self, tag: str) -> Verdict:
        """Decide whether a tag may charge."""
        if (card := self.card(tag)) is not None:
            return "Blocked" if card.blocked else "Accepted"
        return "Accepted" if (not self.cards if self.open is None else self.open) else "Invalid"


def read_access(path: Path) -> Access:
    """Read and check an access file."""
    settings = read_versioned(path)
    rename_access_keys(settings)
    with explained(f"{path} is not a valid access file: ", Access):
        return Access.model_validate(settings, extra="forbid")
