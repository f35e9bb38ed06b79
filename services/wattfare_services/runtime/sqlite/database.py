"""Opens and migrates the SQLite files of a data folder."""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import reduce
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from wattfare.errors import InputError
from wattfare_services.runtime.migrations import databases

_COLUMNS_SQL = (
    "SELECT t.name || '.' || c.name FROM sqlite_master t, pragma_table_info(t.name) c "
    "WHERE t.type = 'table' AND t.name NOT LIKE 'sqlite%'"
)
_CHECKED_AT_START_BYTES = 32 * 2**20
OF_PARTITION = "WHERE topic = ? AND part = ?"
_REMEDIES = {
    sqlite3.SQLITE_FULL: "Free space on its disk.",
    sqlite3.SQLITE_IOERR: "Free space on its disk, or check the disk.",
    sqlite3.SQLITE_CANTOPEN: "Check its owner and permissions, or change --data.",
    sqlite3.SQLITE_READONLY: "Check its owner and permissions, or change --data.",
    sqlite3.SQLITE_BUSY: "Close the program that has it open.",
}
# What is lost if a database is removed, and there is no backup.
_HOLDS = {
    "topics": "move the data folder away to start a new site",
    "web": "remove the file, and drivers will have to scan their chargers again",
    "gateway": "remove the file, and open OCPP sessions will go on as new ones",
    "history": "remove the file, and it will be made again from what the topics still hold",
}


class Damaged(InputError):
    """A database is not as it was written."""

    def __init__(self, path: Path, problem: object, way_on: str = "") -> None:
        way_on = way_on or _HOLDS[path.stem]
        remedy = f"Restore the data folder from a backup. If there is none, {way_on}."
        super().__init__(f"{path} is damaged: {str(problem).rstrip('.')}. {remedy}")


def checksum(*columns: object) -> int:
    """The checksum of a record's columns."""
    return reduce(_add_to_checksum, columns, 0)


def _add_to_checksum(so_far: int, column: object) -> int:
    return zlib.crc32(column if isinstance(column, bytes) else repr(column).encode(), so_far)


def connect(path: Path | str) -> sqlite3.Connection:
    """Connect to a database as it is, with no check and no migration."""
    db = sqlite3.connect(path, check_same_thread=False)
    db.create_function("checksum", -1, checksum, deterministic=True)
    return db


@contextmanager
def explaining_errors(path: Path) -> Iterator[None]:
    """Turn SQLite's errors into an `InputError` that names the file, and says what to do."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot use {path}: {error.strerror}. Change --data.") from None
    except (sqlite3.Error, UnicodeDecodeError) as error:
        # The low byte is the primary result code.
        if remedy := _REMEDIES.get(getattr(error, "sqlite_errorcode", 0) & 0xFF):
            raise InputError(f"cannot use {path}: {error}. {remedy}") from None
        raise Damaged(path, error) from None


def open_database(path: Path) -> sqlite3.Connection:
    """Open one of the data folder's databases. It is created or migrated, and checked for damage.

    A commit on the connection returns only once it is on the disk.
    """
    with explaining_errors(path):
        if not path.exists():
            _create(path)
        # SQLite would take an empty file for a new one, and delete its write-ahead log.
        if not path.stat().st_size:
            raise Damaged(path, "it is empty")
        db = connect(path)
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version > len(databases.MIGRATIONS[path.stem]):
            raise InputError(f"{path} has version {version}; upgrade wattfare to open it")
        if not is_large(path):
            check_integrity(db, path)
        if version < 1:
            raise Damaged(path, "it has no tables")
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        _migrate(db, path.stem, version)
        found = {name for (name,) in db.execute(_COLUMNS_SQL)}
    if wrong := found ^ expected_columns(path.stem):
        raise Damaged(path, f"it has an unknown or missing column, {min(wrong)}")
    return db


def is_large(path: Path) -> bool:
    """Whether checking all of a database would hold up a start, and so is left until after it."""
    return path.stat().st_size > _CHECKED_AT_START_BYTES


def check_integrity(db: sqlite3.Connection, path: Path) -> None:
    """Raise `Damaged` if a database's pages do not fit together."""
    (verdict,) = db.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise Damaged(path, verdict.splitlines()[-1])


def _create(path: Path) -> None:
    """Make a database under another name first, so that a half-made one is never found."""
    if Path(f"{path}-wal").exists():
        raise Damaged(path, f"it is missing, though {path.name}-wal is there")
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with closing(connect(draft)) as db:
        _migrate(db, path.stem, 0)
    draft.replace(path)


def _migrate(db: sqlite3.Connection, name: str, version: int) -> None:
    db.create_function("is_upgrade", 0, lambda: version > 0)
    for number, script in enumerate(databases.MIGRATIONS[name][version:], version + 1):
        db.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")


def expected_columns(name: str) -> set[str]:
    """The columns of a database at today's version, each as `table.column`."""
    with closing(connect(":memory:")) as db:
        _migrate(db, name, 0)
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
