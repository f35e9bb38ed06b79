"""Opens the SQLite files of a data folder."""

import sqlite3
from pathlib import Path

from wattfare.errors import InputError

DATABASE_VERSION = 1


class NotStored(RuntimeError):
    """A write did not happen, or is not known to have. It is safe to try again."""


def open_database(path: Path, tables: str) -> sqlite3.Connection:
    """A commit returns only once it is on the disk."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        db = sqlite3.connect(path, check_same_thread=False)
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version > DATABASE_VERSION:
            raise InputError(f"{path} has version {version}; upgrade wattfare to open it")
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        if not version:
            db.executescript(f"BEGIN; {tables}; PRAGMA user_version = {DATABASE_VERSION}; COMMIT")
    except (OSError, sqlite3.Error) as error:
        raise InputError(
            f"cannot open {path}: {error}. Free some space, or change --data."
        ) from None
    return db


def lock_folder(folder: Path, name: str) -> sqlite3.Connection:
    """Held until it is closed, or the process ends in any way."""
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        lock = sqlite3.connect(folder / f"{name}.lock", timeout=1)
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except (OSError, sqlite3.Error) as error:
        cause = "another wattfare is using it" if "locked" in str(error) else str(error)
        raise InputError(f"cannot use {folder}: {cause}. Change --data.") from None
    return lock
