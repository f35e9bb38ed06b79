"""The settings of Kafka and of workers. Each can come from a `WATTFARE_*` variable."""

import contextlib
import ssl
from pathlib import Path
from typing import Any, Literal, Self, TypeVar
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from wattfare.errors import InputError, explained
from wattfare_schemas.topics import DEFAULT_PREFIX

Settings = TypeVar("Settings", bound=BaseSettings)


class KafkaSettings(BaseSettings):
    """How to reach the broker, and how topics are named and created."""

    model_config = SettingsConfigDict(env_prefix="WATTFARE_", env_ignore_empty=True, frozen=True)

    broker: str = "127.0.0.1:9092"
    topic_prefix: str = Field(DEFAULT_PREFIX, pattern=r"^[A-Za-z0-9._-]{0,200}$")
    partitions: int = Field(6, ge=1, le=1024)
    replication: int | None = Field(None, ge=1, le=16)
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None
    ssl_ca_file: Path | None = None
    ssl_cert_file: Path | None = None
    ssl_key_file: Path | None = None
    ssl_key_password: SecretStr | None = None

    @field_validator("security_protocol", "sasl_mechanism", mode="before")
    @classmethod
    def _in_capitals(cls, value: object) -> object:
        return value.upper() if isinstance(value, str) else value

    @field_validator("broker")
    @classmethod
    def _check_broker(cls, broker: str) -> str:
        addresses = [address.strip().removeprefix("kafka://") for address in broker.split(",")]
        with contextlib.suppress(ValueError):
            parts = [urlsplit(f"//{address}") for address in addresses]
            if all(
                each.hostname and each.port and each.geturl() == f"//{each.netloc}"
                for each in parts
            ):
                return ",".join(addresses)
        raise ValueError("give HOST:PORT, such as 127.0.0.1:9092; commas separate several")

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        if self.uses_sasl and not (self.sasl_username and self.sasl_password):
            raise ValueError("SASL needs WATTFARE_SASL_USERNAME and WATTFARE_SASL_PASSWORD")
        if self.sasl_password and not self.uses_sasl:
            raise ValueError("a SASL password needs WATTFARE_SECURITY_PROTOCOL=SASL_SSL")
        if (self.ssl_ca_file or self.ssl_cert_file) and not self.uses_tls:
            raise ValueError("certificates need WATTFARE_SECURITY_PROTOCOL=SSL or SASL_SSL")
        return self

    @property
    def uses_sasl(self) -> bool:
        """Whether the broker wants a user name and a password."""
        return self.security_protocol.startswith("SASL")

    @property
    def uses_tls(self) -> bool:
        """Whether connections are encrypted."""
        return self.security_protocol.endswith("SSL")

    def topic(self, name: str) -> str:
        """A topic's full name."""
        return self.topic_prefix + name

    def group(self, service: str) -> str:
        """The name of a service's consumer group."""
        return self.topic_prefix + service

    def ssl_context(self) -> ssl.SSLContext | None:
        """Load the certificates, or return None without TLS."""
        if not self.uses_tls:
            return None
        file = self.ssl_ca_file
        try:
            context = ssl.create_default_context(cafile=file)
            if file := self.ssl_cert_file:
                password = self.ssl_key_password.get_secret_value() if self.ssl_key_password else ""
                context.load_cert_chain(file, self.ssl_key_file, password)
        except OSError as error:
            problem = f"cannot load the certificate {file}: {error.strerror}"
            raise InputError(f"{problem}. Give a PEM file.") from None
        return context


class ProcessSettings(KafkaSettings):
    """What every long-running process is told."""

    broker_wait_s: float | None = Field(None, gt=0)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    metrics_host: str = "127.0.0.1"
    metrics_port: int | None = Field(None, ge=0, le=65535)


class WorkerSettings(ProcessSettings):
    """The settings of one worker of a service."""

    checkpoint_every_s: float | None = Field(None, gt=0)
    stuck_after_s: float = Field(60, ge=2)
    metrics_linger_s: float = Field(120, ge=0)


def read_settings(kind: type[Settings], **given: Any) -> Settings:
    """Read settings from the environment. The options that were `given` win over it."""
    with explained("a setting is wrong: "):
        return kind(**{name: value for name, value in given.items() if value is not None})
