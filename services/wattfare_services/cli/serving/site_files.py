"""Publishes the site files of `wattfare serve`, at its start and whenever they change."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from wattfare import InputError, Site
from wattfare.tariffs.tariff import Tariff
from wattfare_schemas.inbound import Inbound, SiteClosed, SiteConfigured
from wattfare_services.cli import site_events
from wattfare_services.cli.serving.settings import ServerSettings
from wattfare_services.cli.terminal import note
from wattfare_services.client.history.queries import Span
from wattfare_services.client.settings_files import LOOK_EVERY_S, FileAlerts
from wattfare_services.client.site_views import SiteViews
from wattfare_services.client.times import new_header
from wattfare_services.io.sites.check import find_warnings
from wattfare_services.io.sites.reader import named_files, read_document, read_site
from wattfare_services.io.watched_file import WatchedFile, watch
from wattfare_services.runtime.bus import Bus, NotStored

logger = logging.getLogger(__name__)

# The paper's chargers give 32 A at 208 V.
_PAPER_SITE = Site(name="SlrpEV, the paper's site", volts=208)
_STARTS_WITHIN_S = 120
_SITE_KEYS = Site.model_fields.keys() - Tariff.model_fields.keys() - {"version", "name"}


class _SiteFile(WatchedFile[Site | None]):
    """One file that may be a site's. Its content is None if it is another kind, such as a tariff.

    Attributes:
        named: The other files that its settings come from.
        said_id: The id in it, even if the rest is faulty.
        warnings: Those of its last reading.
    """

    def __init__(self, path: Path, check: Callable[[Path, Site], None], *, is_found: bool) -> None:
        super().__init__(path, self._read_site)
        self._check = check
        self._is_found = is_found
        self.named: Sequence[Path] = ()
        self.said_id: str | None = None
        self.warnings: list[str] = []

    def _read_site(self, path: Path) -> Site | None:
        self.warnings = []
        document = read_document(path)
        self.named = named_files(path, document)
        keys = document.keys() if isinstance(document, dict) else set()
        if "id" in keys:
            self.said_id = str(document["id"])
        elif self._is_found and (self.content or _SITE_KEYS & keys or keys <= {"version", "name"}):
            raise InputError(f"{path} has no id, which a site's file in a folder needs")
        elif self._is_found:
            self.warnings.append(f"{path} has no id, and so is not taken for a site.")
            return None
        site = read_site(path, self.warnings)
        if self.content is not None and self.content.id != site.id:
            problem = f"{path} had the id {self.content.id!r}, which cannot change"
            raise InputError(f"{problem}; put it back, or the next start takes it for a new site")
        self._check(path, site)
        self.warnings += find_warnings(site)
        return site


def _find_files(given: Sequence[Path]) -> Iterator[tuple[Path, bool]]:
    """Each file, and whether it was found in a folder."""
    for path in given:
        if not path.is_dir():
            yield path, False
            continue
        visible = (each for each in sorted(path.iterdir()) if not each.name.startswith("."))
        yield from ((each, True) for each in visible if each.suffix in (".toml", ".json"))


def _by_site(values: Sequence[str]) -> dict[str | None, str]:
    """The values of a repeated option: each of ID=VALUE by its id, and one with no id by None."""
    parts = ((None, v) if "=" not in v or Path(v).exists() else v.split("=", 1) for v in values)
    return {site_id: str(value) for site_id, value in parts}


class SiteFiles:
    """The site files, models and past sessions that `serve` was given.

    Making one reads the site files, so that a missing one shows before anything starts.
    """

    def __init__(self, settings: ServerSettings) -> None:
        self._given = settings.site
        self._models = _by_site(settings.model)
        self._pasts = _by_site(settings.history)
        self._closing = settings.close
        self._files: dict[Path, _SiteFile] = {}
        for path, is_found in _find_files(self._given):
            file = self._files[path] = _SiteFile(path, self._check, is_found=is_found)
            is_lone = len(self._given) == 1 and not is_found
            if not file.reload() and not path.exists():
                raise InputError(str(file.problem))
            is_named = is_lone or not file.content
            note(*(text if is_named else f"{path}: {text}" for text in file.warnings))

    def _check(self, path: Path, site: Site) -> None:
        for other, file in self._files.items():
            if file.content and file.content.id == site.id and other != path and other.exists():
                raise InputError(f"{other} and {path} both have the id {site.id!r}; change one")
        self._events_of(site)

    def _events_of(self, site: Site) -> list[Inbound]:
        """The events that bring a site its model and its prices."""
        path = self._models.get(site.id) or self._models.get(None)
        if site_events.needs_model(site) and path is None:
            problem = f"site {site.id!r} has the controller {site.control.controller}"
            raise InputError(f"{problem}, which needs a model; give --model, from `wattfare train`")
        is_used = site_events.needs_model(site) or len(list(_find_files(self._given))) <= 1
        model = site_events.model_events(site, Path(path)) if path and is_used else []
        return model + site_events.price_events(site)

    async def open_sites(self, bus: Bus, views: SiteViews) -> None:
        """Publish the settings that the data folder lacks, and wait until their sites run.

        A faulty file stops only a first start, when no car depends on the server.
        """
        await views.until(lambda: views.is_ready, None)
        for problem in filter(None, (file.problem for file in self._files.values())):
            if not views.all():
                raise InputError(problem)
            note(f"The file is left out, and its site runs as it was: {problem}")
        await self._close_sites(bus, views)
        sites = self._sites_to_run(views)
        pasts = await self._pasts_to_give(bus, views, sites)
        # All is read before anything is published, so that a bad file leaves no site half made.
        more = [
            self._events_of(site)
            + (site_events.history_events(site, past) if (past := pasts.get(site.id)) else [])
            for site in sites
        ]
        for site, events in zip(sites, more, strict=True):
            try:
                await _publish(bus, views, site, events)
            except InputError as error:
                if views.get(site.id) is None:
                    raise
                note(f"The file is left out, and its site runs as it was: {error}")
                for file in (each for each in self._files.values() if each.content is site):
                    file.problem = f"{file.path}: {error}"

    def _sites_to_run(self, views: SiteViews) -> list[Site]:
        stored = [view.site for view in views.all()]
        given = [file.content for file in self._files.values() if file.content]
        said_ids = {file.said_id for file in self._files.values()} | {site.id for site in given}
        if stored and given and said_ids.isdisjoint(site.id for site in stored):
            problem = f"the data folder holds the site {stored[0].id!r}"
            raise InputError(f"{problem}; give that id, or its file too, or another --data")
        sites = given or stored or [_PAPER_SITE] * (not self._given)
        for option, values in (("--history", self._pasts), ("--model", self._models)):
            if unknown := values.keys() - said_ids - {None, *(site.id for site in sites)}:
                raise InputError(f"{option} names {unknown.pop()!r}, and no site has that id")
        return sites

    async def _close_sites(self, bus: Bus, views: SiteViews) -> None:
        for path, file in self._files.items():
            if file.content and file.content.id in self._closing:
                raise InputError(
                    f"{path} would open {file.content.id!r} again; take that file away"
                )
        for site_id in self._closing:
            if views.get(site_id) is None:
                note(f"No site {site_id!r} is open, so there is none to close.")
            else:
                await bus.publish([SiteClosed(**new_header(site_id))])
        await views.until(lambda: not any(map(views.get, self._closing)), _STARTS_WITHIN_S)

    async def _pasts_to_give(self, bus: Bus, views: SiteViews, sites: list[Site]) -> dict[str, str]:
        """A site takes its past once, and only before its first cycle has ended."""
        if not self._pasts:
            return {}
        taught = await site_events.sites_with_history(bus)
        taught |= {v.site_id for v in views.all() if v.history.statements(Span(), None, 1).items}
        new_ids = [site.id for site in sites if site.id not in taught]
        if len(new_ids) > 1 and None in self._pasts:
            raise InputError("several sites are new; say whose past it is, as --history ID=FILE")
        pasts = {key: self._pasts.get(key) or self._pasts.get(None, "") for key in new_ids}
        if not any(pasts.values()):
            note("Each site that --history is for has a past already, so it is not used.")
        return pasts

    async def follow(self, bus: Bus, views: SiteViews) -> None:
        """Publish each file that is added or changed, for ever."""
        alerts = FileAlerts("site", bus, views)
        while True:
            due: set[Path] = set()
            is_first = True
            watched = self._watched()
            async with contextlib.aclosing(watch(watched, LOOK_EVERY_S)) as changes:
                async for changed in changes:
                    due |= changed
                    with contextlib.suppress(OSError, NotStored):
                        await alerts.update(await self._take_changes(bus, views, due, is_first))
                        due = set()
                        is_first = False
                    if self._watched() != watched:
                        break

    def _watched(self) -> set[Path]:
        links = (path for path in self._files if path.is_symlink())
        return {*self._given, *links, *(each for f in self._files.values() for each in f.named)}

    async def _take_changes(
        self, bus: Bus, views: SiteViews, changed: set[Path], is_first: bool
    ) -> list[tuple[str | None, str]]:
        """Publish the files that are new or have changed, and return the problems by site."""
        # A faulty file is read at any change, as its fault may be another file with the same id.
        present = {path: is_found for path, is_found in _find_files(self._given) if path.exists()}
        for path, is_found in present.items():
            if (file := self._files.get(path)) is None:
                file = self._files[path] = _SiteFile(path, self._check, is_found=is_found)
            elif not (
                changed & {path, path.parent, *file.named} or is_first or (changed and file.problem)
            ):
                continue
            before = file.content, file.problem
            # At first it is only looked at, as it may have changed before the watch began.
            if file.reload() and is_first and file.content == before[0] and not changed:
                file.problem = before[1]
            else:
                await self._take_change(bus, views, file)
        faulty = (file for path, file in self._files.items() if path in present)
        return [(f.content.id if f.content else f.said_id, f.problem) for f in faulty if f.problem]

    async def _take_change(self, bus: Bus, views: SiteViews, file: _SiteFile) -> None:
        try:
            if file.content and not file.problem:
                await _publish(bus, views, file.content, self._events_of(file.content))
        except InputError as error:
            file.problem = f"{file.path}: {error}"
        if file.problem:
            logger.error("%s; what was running goes on", file.problem)


async def _publish(bus: Bus, views: SiteViews, site: Site, more: list[Inbound]) -> None:
    """Publish a site unless it runs just so, and then its model and its past."""
    view = views.get(site.id)
    if view is None or view.site != site:
        before = None if view is None else view.peak
        event = SiteConfigured(**new_header(site.id), site=site)
        await bus.publish([event])

        def has_started() -> object:
            view = views.get(site.id)
            return view and (
                event.id in view.refusals or (view.peak not in (None, before) and view.plan)
            )

        await views.until(has_started, _STARTS_WITHIN_S)
        if (view := views.get(site.id)) and (letter := view.refusals.get(event.id)):
            raise InputError(f"the site file was refused: {letter.reason}")
    await bus.publish(more)
