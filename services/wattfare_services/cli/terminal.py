"""Output to the terminal. Results go to standard output, and all else to standard error."""

import logging
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Table

# Users' text is never markup.
errors = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: object) -> str:
    """Escape control characters, so that text from a file or a topic cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def note(*remarks: str) -> None:
    """Print each of some remarks."""
    for remark in remarks:
        errors.print(printable(remark), style="dim")


def quieten_libraries() -> None:
    """Turn logging off. The Kafka client logs each failed attempt, but raises what counts."""
    logging.disable(logging.CRITICAL)


def fail(error: Exception) -> None:
    """Print an error."""
    errors.print(f"error: {printable(error)}", style="red")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table whose columns, but for the first, are aligned to the right."""
    table = Table(title=printable(title), box=box.SIMPLE_HEAD, title_justify="left", pad_edge=False)
    for number, name in enumerate(header):
        table.add_column(name, justify="right" if number else "left", no_wrap=True)
    for row in rows:
        table.add_row(*map(printable, row))
    console = Console(markup=False, highlight=False, emoji=False)
    # A narrow terminal may wrap the lines, but must not cut a figure short.
    console.width = max(console.width, 120)
    console.print(table)


class ProgressBar:
    """Shows progress as a bar on a terminal, and elsewhere as a line for each tenth."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._done = -1
        self._tenths = 0
        columns = (unit, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
        self._bar = Progress(*columns, console=errors, transient=True, refresh_per_second=4)
        self._task = self._bar.add_task(unit, total=None)

    def __enter__(self) -> "ProgressBar":
        if sys.stderr.isatty():
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if sys.stderr.isatty():
            self._bar.stop()

    def note(self, text: str) -> None:
        """Print a remark."""
        note(text)

    def advance(self, done: int, total: int) -> None:
        """Show that so many of all are done."""
        if done != self._done:
            self._done = done
            self._bar.update(self._task, completed=done, total=total)
            if not sys.stderr.isatty() and done * 10 // total > self._tenths:
                self._tenths = done * 10 // total
                errors.print(f"{done}/{total} {self._unit}")
