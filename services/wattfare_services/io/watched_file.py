"""Files of settings that are read again whenever they change."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Collection
from pathlib import Path
from typing import Generic, TypeVar

import watchfiles

from wattfare.errors import InputError

Content = TypeVar("Content")


async def watch(paths: Collection[Path], every_s: float) -> AsyncGenerator[set[Path], None]:
    """Give those of some files and folders that have changed, or after `every_s` none of them.

    A file in one of the folders is given by its own path. The folders are watched and not the
    files, since editors save by replacing a file.
    """
    places = {place: path for path in paths for place in (path.absolute(), path.resolve())}
    folders = {place if place.is_dir() else place.parent for place in places}
    while not any(map(Path.is_dir, folders)):
        await asyncio.sleep(every_s)
        yield set()
    async for changes in watchfiles.awatch(
        *filter(Path.is_dir, folders),
        watch_filter=None,
        debounce=500,
        rust_timeout=int(every_s * 1000),
        yield_on_timeout=True,
        recursive=False,
    ):
        changed = {Path(name) for _, name in changes}
        # Kubernetes updates a mounted file by moving a link called `..data` beside it.
        is_swapped = any(each.name == "..data" for each in changed)
        found = {places[each] for each in changed & places.keys()} | set(
            paths if is_swapped else ()
        )
        yield found | {places[each.parent] / each.name for each in changed if each.parent in places}


class WatchedFile(Generic[Content]):
    """A file's last good content, and what is wrong with the file now, if anything.

    Attributes:
        content: None until it has been good once.
    """

    def __init__(self, path: Path, read: Callable[[Path], Content]) -> None:
        self.path = path
        self._read = read
        self.content: Content | None = None
        self.problem: str | None = None

    @classmethod
    def open(cls, path: Path, read: Callable[[Path], Content]) -> "WatchedFile[Content]":
        """Read a file that must be good at the start. Raises `InputError`."""
        file = cls(path, read)
        file.content = read(path)
        return file

    def reload(self) -> bool:
        """Read the file again, and return whether it is good."""
        try:
            self.content = self._read(self.path)
        except InputError as error:
            self.problem = str(error)
        else:
            self.problem = None
        return self.problem is None
