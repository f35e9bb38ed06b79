"""A session export's columns, as each is given its meaning."""

from collections.abc import Mapping
from typing import Any

from wattfare.errors import InputError
from wattfare.replaying import Meaning
from wattfare_services.files.table import Table
from wattfare_services.files.words import says


class Columns:
    """`cells` has a sample of each column, and `notes` what was not settled by a name."""

    def __init__(self, table: Table, given: Mapping[Meaning, str]) -> None:
        self.table, self.given = table, given
        self.found = {m: table.find(name, f"--column {m}") for m, name in given.items() if name}
        self.cells = [table.values(at) for at in range(len(table.header))]
        self.notes: list[str] = []

    def free(self, wanted: str, unwanted: str = r"\0") -> list[int]:
        return [
            at
            for at, name in enumerate(self.table.header)
            if at not in self.found.values() and says(wanted, name) and not says(unwanted, name)
        ]

    def says(self, pattern: str, at: int) -> bool:
        return says(pattern, self.table.header[at])

    def has(self, *meanings: Meaning) -> bool:
        return not self.found.keys().isdisjoint(meanings)

    def pick(self, meaning: Meaning, merits: Mapping[int, Any], *, is_vital: bool = True) -> None:
        """The column with the highest merit. A tie between differing columns is the user's."""
        if meaning in self.given or not merits:
            return
        best = [at for at, merit in merits.items() if merit == max(merits.values())]
        rivals = [at for at in best if self.cells[at] != self.cells[best[0]]]
        if rivals and is_vital:
            one, other = (self.table.header[at] for at in (best[0], rivals[0]))
            raise InputError(
                f"both {one!r} and {other!r} could be the {meaning.replace('_', ' ')}; name one "
                f"with --column {meaning}=NAME"
            )
        self.found[meaning] = best[0]

    def infer(self, meaning: Meaning, at: int) -> None:
        self.found[meaning] = at
        self.notes.append(
            f"{self.table.header[at]!r} is taken for the {meaning.replace('_', ' ')}, by what it "
            "holds; see --column."
        )
