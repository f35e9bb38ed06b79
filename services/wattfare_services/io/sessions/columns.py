"""A session export's columns, while each is given its meaning."""

from collections.abc import Mapping
from typing import Any

from wattfare.errors import InputError
from wattfare.site.replay_settings import ColumnMeaning
from wattfare_services.io.tables.table import Table
from wattfare_services.io.tables.words import says


class Columns:
    """The columns of an export, and the meanings that have been found so far.

    Attributes:
        given: The names that the user gave, by meaning. An empty name rules a meaning out.
        found: Each meaning's column.
        cells: A sample of each column.
        notes: What was inferred from the cells, because no name settled it.
    """

    def __init__(self, table: Table, given: Mapping[ColumnMeaning, str]) -> None:
        self.table = table
        self.given = given
        self.found = {m: table.find(name, f"--column {m}") for m, name in given.items() if name}
        self.cells = [table.values(at) for at in range(len(table.header))]
        self.notes: list[str] = []

    def free(self, wanted: str, unwanted: str = r"\0") -> list[int]:
        """The columns with no meaning yet whose names match `wanted`, and not `unwanted`."""
        return [
            at
            for at, name in enumerate(self.table.header)
            if at not in self.found.values() and says(wanted, name) and not says(unwanted, name)
        ]

    def says(self, pattern: str, at: int) -> bool:
        """Whether a column's name matches a pattern."""
        return says(pattern, self.table.header[at])

    def has(self, *meanings: ColumnMeaning) -> bool:
        """Whether any of the meanings has been found."""
        return not self.found.keys().isdisjoint(meanings)

    def pick(
        self, meaning: ColumnMeaning, merits: Mapping[int, Any], *, is_vital: bool = True
    ) -> None:
        """Give a meaning to the column with the highest merit.

        If the meaning is vital and two columns that differ are tied, the user is asked to choose.
        """
        if meaning in self.given or not merits:
            return
        best = [at for at, merit in merits.items() if merit == max(merits.values())]
        rivals = [at for at in best if self.cells[at] != self.cells[best[0]]]
        if rivals and is_vital:
            one, other = (self.table.header[at] for at in (best[0], rivals[0]))
            problem = f"both {one!r} and {other!r} could be the {meaning.replace('_', ' ')}"
            raise InputError(f"{problem}; name one with --column {meaning}=NAME")
        self.found[meaning] = best[0]

    def infer(self, meaning: ColumnMeaning, at: int) -> None:
        """Give a meaning to a column for what it holds, with a note that says so."""
        self.found[meaning] = at
        taken = f"{self.table.header[at]!r} is taken for the {meaning.replace('_', ' ')}"
        self.notes.append(f"{taken}, by what it holds; see --column.")
