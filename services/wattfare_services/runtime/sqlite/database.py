"""Opens and migrates the SQLite files of a data folder."""

import sqlite3
from contextlib import closing
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from wattfare.errors import InputError
from wattfare_services.runtime.migrations import databases

_COLUMNS_SQL = (
    "SELECT t.name || '.' || c.name FROM sqlite_master t, pragma_table_info(t.name) c "
    "WHERE t.type = 'table' AND t.name NOT LIKE 'sqlite%'"
)


def open_database(path: Path) -> sqlite3.Connection:
    """Open one of the data folder's databases, and create or migrate its tables.

    A commit on the connection returns only once it is on the disk.
    """
    scripts = databases.MIGRATIONS[path.stem]
    try:
        db = sqlite3.connect(path, check_same_thread=False)
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version > len(scripts):
            raise InputError(f"{path} has version {version}; upgrade wattfare to open it")
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        for number, script in enumerate(scripts[version:], version + 1):
            db.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")
        found = {name for (name,) in db.execute(_COLUMNS_SQL)}
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"cannot open {path}: {error}. Free space, or change --data.") from None
    if wrong := found ^ expected_columns(path.stem):
        raise InputError(
            f"{path} has an unknown or missing column, {min(wrong)}. Restore a backup."
        )
    return db


def expected_columns(name: str) -> set[str]:
    """The columns of a database at today's version, each as `table.column`."""
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(";".join(databases.MIGRATIONS[name]))
        return {column for (column,) in db.execute(_COLUMNS_SQL)}


def lock_folder(folder: Path, name: str) -> BaseFileLock:
    """Keep other processes away from a database, until the lock is released or this one ends."""
    lock = FileLock(folder / f"{name}.lock", timeout=1)
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        lock.acquire()
    except OSError as error:
        cause = "another wattfare is using it" if isinstance(error, Timeout) else error
        raise InputError(f"cannot use {folder}: {cause}. Change --data.") from None
    return lock
