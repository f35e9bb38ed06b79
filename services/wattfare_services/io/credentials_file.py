"""The credentials file: who may sign in or use the API, and for which sites."""

import secrets
from pathlib import Path
from typing import Annotated, Literal, Self

import tomlkit
from pydantic import Field, SecretStr, model_validator

from wattfare.errors import InputError, explained
from wattfare.fields import FrozenModel, Id, SiteId
from wattfare_services.io.access_file import MIN_SECRET_CHARS
from wattfare_services.io.sites.reader import read_document

Secret = Annotated[SecretStr, Field(min_length=MIN_SECRET_CHARS)]


class Principal(FrozenModel):
    """A person or a program, and what it may do."""

    name: Id
    sites: tuple[SiteId, ...] | None = Field(None, description="Left out, all sites.")
    read_only: bool = False

    def may_see(self, site_id: str) -> bool:
        """Whether it may see a site at all."""
        return self.sites is None or site_id in self.sites


class User(Principal):
    """Someone who signs in to the operator's pages. The password alone says who it is."""

    password: Secret


class Token(Principal):
    """A program that uses the API."""

    token: Secret


class Credentials(FrozenModel):
    """The content of a credentials file. The first two secrets open every site."""

    version: Literal[1] = 1
    operator_password: Secret | None = None
    api_token: Secret | None = None
    users: tuple[User, ...] = Field((), max_length=1_000)
    tokens: tuple[Token, ...] = Field((), max_length=1_000)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for kind, known in (("password", self.all_users()), ("token", self.all_tokens())):
            if len({getattr(each, kind) for each in known}) < len(known):
                raise ValueError(f"two have the same {kind}; give each its own")
        return self

    def all_users(self) -> list[User]:
        """The users, with the operator."""
        password = self.operator_password
        return [*([User(name="operator", password=password)] if password else []), *self.users]

    def all_tokens(self) -> list[Token]:
        """The tokens, with the one that has no name of its own."""
        return [
            *([Token(name="API", token=self.api_token)] if self.api_token else []),
            *self.tokens,
        ]


def make_credentials(path: Path) -> None:
    """Write a file with a random password and token, unless it is there already."""
    made = {"operator_password": secrets.token_urlsafe(12), "api_token": secrets.token_urlsafe(32)}
    try:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(0o600, exist_ok=False)
            path.write_text(tomlkit.dumps({"version": 1, **made}))
    except OSError as error:
        raise InputError(f"cannot use the credentials file {path}: {error}") from None


def read_credentials(path: Path) -> Credentials:
    """Read and check a credentials file. A mistyped limit must not open every site."""
    document = read_document(path)
    with explained(f"cannot use the credentials file {path}: ", Credentials):
        return Credentials.model_validate(document, extra="forbid")
