"""Files of settings that are read again whenever they change."""

import logging
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection
from pathlib import Path
from typing import Generic, TypeVar

import watchfiles

from wattfare.errors import InputError

logger = logging.getLogger(__name__)
Content = TypeVar("Content")


async def watch(paths: Collection[Path], every_s: float) -> AsyncGenerator[set[Path], None]:
    """Give those of some files and folders that have changed, or after `every_s` none of them.

    A file in one of the folders is given by its own path. The folders are watched and not the
    files, since editors save by replacing a file.
    """
    places = {place: path for path in paths for place in (path.absolute(), path.resolve())}
    folders = {place if place.is_dir() else place.parent for place in places}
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
    """A file's newest valid content. Only the first reading raises `InputError`."""

    def __init__(self, path: Path, read: Callable[[Path], Content]) -> None:
        self._path = path
        self._read = read
        self.content = read(path)
        self.is_faulty = False

    async def follow(self, every_s: float) -> AsyncIterator[bool]:
        """Keep the content up to date, and say at least every `every_s` whether it is new."""
        is_first = True
        async for changed in watch([self._path], every_s):
            # It may have changed before the watch began.
            yield bool(changed or is_first) and self._reload()
            is_first = False

    def _reload(self) -> bool:
        try:
            self.content = self._read(self._path)
        except InputError as error:
            logger.error("%s; the earlier one stays in force", error)
            self.is_faulty = True
        else:
            self.is_faulty = False
        return not self.is_faulty
