"""Reads a user's file, whatever its packing and encoding, or says why it cannot."""

import codecs
import gzip
import io
import zipfile
import zlib
from pathlib import Path

from wattfare.errors import InputError

_OTHER_PACKINGS = (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!")


def too_large(name: object, most_bytes: int, when: str = "") -> InputError:
    return InputError(f"{name} is over the limit of {most_bytes // 10**6} MB{when}; split it")


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        if path.stat().st_size > most_bytes:
            raise too_large(path, most_bytes)
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"there is no file {path}; check the path") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > most_bytes:
        raise too_large(path, most_bytes)
    return data


def unpack(data: bytes, name: str, most_bytes: int) -> bytes:
    """The content of a gzip file, or of a zip with one file. Anything else comes back as it is."""
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most_bytes + 1)
        elif data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if {"[Content_Types].xml", "xl/workbook.xml", "mimetype"} & set(names):
                return data
            if len(names) != 1:
                raise InputError(f"{name} holds {len(names)} files; unpack it, and give one")
            data = archive.open(names[0]).read(most_bytes + 1)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{name} cannot be unpacked ({error}); export it again") from None
    if len(data) > most_bytes:
        raise too_large(name, most_bytes, " when unpacked")
    if data.startswith(_OTHER_PACKINGS):
        raise InputError(f"{name} is packed in another way than gzip or zip; unpack it first")
    return data


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    return decode_as(data, name, encoding)[0]


def decode_as(data: bytes, name: str, given: str | None = None) -> tuple[str, str]:
    """The text and its encoding: UTF-8, or what Windows programs save."""
    head = data[:200]
    if given is not None:
        encodings = [given]
    elif data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif head.count(0) > len(head) // 3:
        encodings = ["utf-16-be" if head[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            # Old DOS programs end a file with Ctrl-Z.
            text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
        except LookupError:
            raise InputError(f"--encoding {given} is not known; try utf-8 or cp1250") from None
        except UnicodeError:
            continue
        if not text or text.isspace():
            raise InputError(f"{name} is empty")
        # Fixed-width exports leave a few NULs, and a binary file is full of them.
        if "\0" not in text or (text.count("\0") < len(text) / 20 and "\0" not in text[:20]):
            return text.replace("\0", ""), encoding
    raise InputError(
        f"{name} is not {given or 'a'} text{'' if given else ' file'}; save it as UTF-8"
    )
