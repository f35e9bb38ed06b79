"""The building's load and solar output in a replay, from interval files."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from wattfare.clock import HOUR_S, STEP_H, to_datetime
from wattfare.equipment import Building
from wattfare.errors import InputError
from wattfare.load import MWH_PER_KWH, Load
from wattfare.site import Site
from wattfare_services.files.load_file import LoadFormat, LoadRecord, read_load

Meter = Literal["building", "solar"]


@dataclass(frozen=True, slots=True)
class Premises:
    """What each meter counts, which is never negative. They are played from `start_s` to `end_s`,
    and are history from `known_from_s` up to then.
    """

    meters: dict[Meter, Load]
    known_from_s: int
    start_s: int
    end_s: int

    def net(self) -> Load:
        net = Load()
        for name, load in self.meters.items():
            played = Load(self.start_s, load.between(self.start_s, self.end_s))
            net.merge(played, -1 if name == "solar" else 1)
        return net

    def between(self, start_s: int, end_s: int) -> "Premises":
        return replace(self, start_s=start_s, end_s=end_s)


def _read(
    path: Path, site: Site, form: LoadFormat, span_s: tuple[int, int], notes: list[str]
) -> LoadRecord:
    try:
        # The spelling that was given for the sessions helps only where this file leaves it open.
        own = form.model_copy(update=dict.fromkeys(("date_order", "decimal", "encoding", "sheet")))
        record = read_load(path, site.timezone, own)
    except InputError:
        if own == form:
            raise
        record = read_load(path, site.timezone, form.model_copy(update={"sheet": None}))
    first, last = (to_datetime(s, site.zone).date() for s in (record.start_s, record.end_s - 1))
    covered_s = min(record.end_s, span_s[1]) - max(record.start_s, span_s[0])
    if covered_s <= 0:
        raise InputError(
            f"{path} runs from {first} to {last}, when no session is played; give a file for the "
            "sessions' days, or change --from and --to"
        )
    notes += record.notes
    if missing_s := span_s[1] - span_s[0] - covered_s:
        notes.append(
            f"{path.name} runs from {first} to {last}. It counts as zero in the other "
            f"{missing_s / HOUR_S:,.4g} hours that are played; see --from and --to."
        )
    if record.gaps_s:
        notes.append(
            f"{path.name} has no rows for {record.gaps_s / HOUR_S:,.4g} hours, which count as zero."
        )
    return record


def read_premises(
    files: dict[Meter, Path],
    site: Site,
    form: LoadFormat,
    span_s: tuple[int, int],
    notes: list[str],
) -> tuple[Premises, Building]:
    """With the site's building settings, raised to what the files hold."""
    meters: dict[Meter, Load] = {"building": Load(), "solar": Load()}
    known_from_s = span_s[0]
    for name, path in files.items():
        record = _read(path, site, form, span_s, notes)
        start_s, energy_mwh = record.load.start_s, record.load.energy_mwh
        if name == "solar" and energy_mwh.sum() < 0:
            notes.append(f"{path.name} gives the solar output as a negative load.")
            energy_mwh = -energy_mwh
        # A building that feeds back has solar, and an idle inverter is a load.
        meters[name].merge(Load(start_s, np.maximum(energy_mwh, 0)))
        meters["solar" if name == "building" else "building"].merge(
            Load(start_s, np.maximum(-energy_mwh, 0))
        )
        if name == "building" or len(files) == 1:
            known_from_s = min(record.start_s, span_s[0])
    stated = site.building or Building(most_kw=0)
    most_kw, solar_kw = (
        math.ceil(meters[name].energy_mwh.max(initial=0) / MWH_PER_KWH / STEP_H) for name in meters
    )
    if most_kw > stated.most_kw:
        notes.append(f"The building's highest load is taken to be the file's: {most_kw} kW.")
    building = stated.model_copy(
        update={
            "most_kw": float(max(most_kw, stated.most_kw)),
            "solar_kw": float(max(solar_kw, stated.solar_kw)),
            "silent_after_s": 1_200,
        }
    )
    used = {
        name: meters[name]
        for name, kw in zip(meters, (building.most_kw, building.solar_kw), strict=True)
        if kw
    }
    return Premises(used, known_from_s, *span_s), building
