"""Migrations of a service's checkpoint.

Each one edits the parsed JSON of one version into the next. It must not use today's classes, since
those will change again. To change stored state, add a function here and list it in `MIGRATIONS`.
"""

from collections.abc import Callable
from typing import Any

Document = dict[str, Any]

# The first one lifts version 1. Each is given the checkpoint, and the name of its service.
MIGRATIONS: tuple[Callable[[Document, str], None], ...] = ()
