"""The connectors file: the outside systems that a site reads from, or publishes to."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, HttpUrl, SecretStr, model_validator

from wattfare.errors import explained
from wattfare.fields import FrozenModel, SiteId
from wattfare.metering.load import BuildingMeterName
from wattfare_services.io.sites.reader import read_document

Host = Annotated[str, Field(pattern=r"^[\w.:-]+$", max_length=253)]
Port = Annotated[int, Field(ge=1, le=65_535)]
TopicPrefix = Annotated[str, Field(pattern=r"^[^#+\x00]+$", max_length=200)]


class Connector(FrozenModel):
    """A link to one outside system."""

    site: SiteId | None = Field(None, description="Left out, the first site.")


class Entsoe(Connector):
    """Day-ahead prices from ENTSO-E's Transparency Platform."""

    token: SecretStr
    area: str = Field(pattern=r"^[0-9A-Z-]{16}$", description="The bidding zone's EIC code.")
    url: HttpUrl = HttpUrl("https://web-api.tp.entsoe.eu/api")
    every_s: float = Field(1_800, ge=1, le=86_400)


class OpenAdr(Connector):
    """Prices and caps from an OpenADR 3.1 server."""

    url: HttpUrl
    name: str = Field(
        "openadr", pattern=r"^[A-Za-z0-9_-]{1,30}$", description="Begins its caps' ids."
    )
    client_id: str | None = None
    client_secret: SecretStr | None = None
    token_url: HttpUrl | None = Field(None, description="Left out, the server is asked for it.")
    scope: str | None = None
    program_id: str | None = None
    targets: tuple[str, ...] = ()
    prices: bool = Field(True, description="Whether its prices are taken, besides its caps.")
    power_factor: float = Field(0.9, gt=0, le=1, description="Turns a cap in kVA into kW.")
    every_s: float = Field(60, ge=1, le=86_400)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.client_id is None) != (self.client_secret is None):
            raise ValueError("give both client_id and client_secret, or neither")
        return self


class Meter(Connector):
    """The meter of the building, or of its solar array."""

    meter: BuildingMeterName = "building"
    invert: bool = Field(False, description="It counts the other way round.")


class MqttConnector(Connector):
    """How to reach an MQTT broker."""

    host: Host
    port: Port | None = Field(None, description="Left out, 1883, or 8883 with TLS.")
    username: str | None = None
    password: SecretStr | None = None
    tls: bool = False
    ca_file: Path | None = None


class JsonPaths(FrozenModel):
    """Where a meter's figures are in its messages, as keys joined by dots."""

    power: str
    phases: tuple[str, str, str] | None = None
    imported: str | None = None
    exported: str | None = None
    power_unit: Literal["W", "kW"] = "W"
    energy_unit: Literal["Wh", "kWh"] = "Wh"


class MqttMeter(Meter, MqttConnector):
    """A meter that publishes JSON to an MQTT broker."""

    topic: str = Field(min_length=1, max_length=1_000)
    preset: Literal["shelly", "tasmota"] | None = None
    paths: JsonPaths | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.preset is None) == (self.paths is None):
            raise ValueError("give an MQTT meter either a preset or its paths")
        return self


class ModbusValue(FrozenModel):
    """Where one figure is in a meter's registers."""

    address: int = Field(ge=0, le=65_535, description="As it is sent, counted from zero.")
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
    scale: float = Field(1, description="What turns it into W or Wh.")


class RegisterMap(FrozenModel):
    """Where a meter's figures are in its registers."""

    power: ModbusValue
    phases: tuple[ModbusValue, ModbusValue, ModbusValue] | None = None
    imported: ModbusValue | None = None
    exported: ModbusValue | None = None
    table: Literal["holding", "input"] = "holding"
    word_order: Literal["big", "little"] = "big"


class ModbusMeter(Meter):
    """A meter or an inverter that is read by Modbus TCP."""

    host: Host
    port: Port = 502
    unit: int = Field(1, ge=0, le=255)
    registers: RegisterMap | None = Field(None, description="Left out, it speaks SunSpec.")
    every_s: float = Field(1, ge=0.1, le=900)


class MqttOutput(MqttConnector):
    """A broker to which the site's state and its setpoints are published."""

    prefix: TopicPrefix = "wattfare"
    discovery_prefix: TopicPrefix | Literal[False] = "homeassistant"


class Connectors(FrozenModel):
    """The content of a connectors file."""

    version: Literal[1]
    entsoe: tuple[Entsoe, ...] = Field((), max_length=1_000)
    openadr: tuple[OpenAdr, ...] = Field((), max_length=1_000)
    mqtt_meters: tuple[MqttMeter, ...] = Field((), max_length=1_000)
    modbus_meters: tuple[ModbusMeter, ...] = Field((), max_length=1_000)
    mqtt_outputs: tuple[MqttOutput, ...] = Field((), max_length=1_000)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({(each.site, each.meter) for each in self.meters}) < len(self.meters):
            raise ValueError("a site has one building meter, and one solar meter")
        if len({(each.site, each.name) for each in self.openadr}) < len(self.openadr):
            raise ValueError("give each of a site's OpenADR servers a name of its own")
        return self

    @property
    def meters(self) -> tuple[MqttMeter | ModbusMeter, ...]:
        """The meters of both kinds."""
        return *self.mqtt_meters, *self.modbus_meters


KINDS = tuple(name for name in Connectors.model_fields if name != "version")


def read_connectors(path: Path) -> Connectors:
    """Read and check a connectors file."""
    document = read_document(path)
    with explained(f"cannot use the connectors file {path}: ", Connectors):
        return Connectors.model_validate(document, extra="forbid")
