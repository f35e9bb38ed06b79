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
_ENCODINGS = ["utf_8", "cp1252", "latin_1"]
# A table in one of these holds NULs. Almost any other bytes would pass for Chinese in UTF-16.
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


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


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Turn a file's bytes into text."""
    return decode_as(data, name, encoding)[0]


def decode_as(data: bytes, name: str, given: str | None = None) -> tuple[str, str]:
    """Turn a file's bytes into text, and name the encoding. It is detected unless `given`."""
    possible = [given] if given else _ENCODINGS + _WIDE_ENCODINGS * (b"\0" in data)
    try:
        found = charset_normalizer.from_bytes(data, cp_isolation=possible, threshold=100).best()
        encoding = codecs.lookup(given or (found.encoding if found else "utf_8")).name
        # Old DOS programs end a file with Ctrl-Z.
        text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except LookupError:
        raise InputError(f"--encoding {given} is not known; try utf-8 or cp1250") from None
    except UnicodeError:
        raise InputError(f"{name} is not {given or 'a'} text; save it as UTF-8") from None
    if not text or text.isspace():
        raise InputError(f"{name} is empty")
    # Fixed-width exports leave a few NULs, and a binary file is full of them.
    if "\0" in text[:20] or text.count("\0") >= len(text) / 20:
        raise InputError(f"{name} is not a text file; save it as UTF-8")
    return text.replace("\0", ""), encoding
