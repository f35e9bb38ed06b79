"""Reads a user's file, whatever its encoding, or says why it cannot."""

import codecs
from pathlib import Path

from wattfare.errors import InputError


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"there is no file {path}; check the path") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > most_bytes:
        raise InputError(f"{path} is over the limit of {most_bytes // 10**6} MB; split it")
    return data


def decode(data: bytes, name: str) -> str:
    """UTF-8, or UTF-16 and Windows-1252 as Windows programs save them."""
    head = data[:200]
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif head.count(0) > len(head) // 3:
        encodings = ["utf-16-be" if head[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if not text.strip():
            raise InputError(f"{name} is empty")
        if "\0" not in text:
            return text
    raise InputError(f"{name} is not a text file; save it as UTF-8")
