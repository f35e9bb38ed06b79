"""`wattfare schemas`."""

from pathlib import Path
from typing import Annotated

import typer

from wattfare_schemas.export import json_schemas
from wattfare_services.files.output import make_folder, write_text


def schemas(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write each event's JSON Schema into a folder."""
    make_folder(folder)
    for name, text in json_schemas().items():
        write_text(folder / name, text)
