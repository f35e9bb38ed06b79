"""`wattfare schemas`."""

from pathlib import Path

from wattfare_schemas.export import json_schemas
from wattfare_services.cli.options import argument
from wattfare_services.io.output import write_text


def schemas(folder: Path = argument("DIR", "The folder to write to.")) -> None:
    """Write each event's JSON Schema into a folder."""
    for name, text in json_schemas().items():
        write_text(folder / name, text)
