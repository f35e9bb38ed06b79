"""Reads a user's file, whatever its packing and encoding, or says why it cannot."""

import codecs
import gzip
import io
import zipfile
import zlib
from pathlib import Path

import charset_normalizer

from wattfare.errors import InputError

_OTHER_PACKINGS = (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!")
UNPACKING_ERRORS = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError)
# What Unix and Windows programs save. Without a list, short Western files are taken for others.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def too_large(name: object, max_bytes: int, when: str = "") -> InputError:
    """Make the error for a file that is over its limit."""
    return InputError(f"{name} is over the limit of {max_bytes // 10**6} MB{when}; split it")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Read a whole file, unless it is over a limit."""
    try:
        if path.stat().st_size > max_bytes:
            raise too_large(path, max_bytes)
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"there is no file {path}; check the path") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise too_large(path, max_bytes)
    return data


def unpack(data: bytes, name: str, max_bytes: int) -> bytes:
    """Unpack a gzip file, or a zip with one file. Anything else is returned as it is."""
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(max_bytes + 1)
        elif data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if {"[Content_Types].xml", "xl/workbook.xml", "mimetype"} & set(names):
                return data
            if len(names) != 1:
                raise InputError(f"{name} holds {len(names)} files; unpack it, and give one")
            data = archive.open(names[0]).read(max_bytes + 1)
    except UNPACKING_ERRORS as error:
        raise InputError(f"{name} cannot be unpacked ({error}); export it again") from None
    if len(data) > max_bytes:
        raise too_large(name, max_bytes, " when unpacked")
    if data.startswith(_OTHER_PACKINGS):
        raise InputError(f"{name} is packed in another way than gzip or zip; unpack it first")
    return data


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """Turn a file's bytes into text, and name the encoding. It is detected unless it is given."""
    if not data or data.isspace():
        raise InputError(f"{name} is empty")
    # Text in an encoding that the user names is taken however odd it looks.
    possible, oddness = ([encoding], 100) if encoding else (_ENCODINGS, 0.2)
    found = charset_normalizer.from_bytes(data, cp_isolation=possible, threshold=oddness).best()
    if found is None and encoding:
        raise InputError(f"{name} is not {encoding} text, or that --encoding is not known")
    if found is None:
        raise InputError(f"{name} is not a text file; save it as UTF-8, or give its --encoding")
    return str(found), codecs.lookup(found.encoding).name
