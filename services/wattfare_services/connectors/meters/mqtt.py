"""Reads a meter that publishes JSON to an MQTT broker."""

import json
import math
import time
from collections.abc import AsyncGenerator
from typing import Any, NamedTuple

from wattfare_services.connectors.link import ConnectorError
from wattfare_services.connectors.meters.sample import Sample
from wattfare_services.connectors.mqtt import connect
from wattfare_services.io.connectors_file import JsonPaths, MqttMeter

_PRESETS = {
    # A Pro 3EM, whose status/em:0 has the power and whose status/emdata:0 has the counts.
    "shelly": JsonPaths(
        power="total_act_power",
        phases=("a_act_power", "b_act_power", "c_act_power"),
        imported="total_act",
        exported="total_act_ret",
    ),
    "tasmota": JsonPaths(
        power="ENERGY.Power",
        phases=("ENERGY.Power.0", "ENERGY.Power.1", "ENERGY.Power.2"),
        imported="ENERGY.Total",
        exported="ENERGY.ExportActive",
        energy_unit="kWh",
    ),
}
# A wildcard may take in a device's other topics too.
_MAX_USELESS_MESSAGES = 20
# The parts of one sample come within this time of one another.
_TOGETHER_S = 30


class Figures(NamedTuple):
    """What one message has, which may be any part of a sample."""

    power_kw: float | None
    l1_kw: float | None
    l2_kw: float | None
    l3_kw: float | None
    imported_wh: float | None
    exported_wh: float | None


_PHASES = Figures._fields[1:4]


def _number(document: Any, path: str | None, scale: float) -> float | None:
    """The number at a path. A list, as of three phases, gives its sum."""
    if path is None:
        return None
    try:
        for key in filter(None, path.removeprefix("$").split(".")):
            document = document[int(key) if isinstance(document, list) else key]
        parts = document if isinstance(document, list) else [document]
        value = scale * sum(map(float, parts))
    except (LookupError, TypeError, ValueError, OverflowError):
        return None
    is_number = parts and not any(isinstance(each, bool) for each in parts)
    return value if is_number and math.isfinite(value) else None


def parse_message(payload: bytes, paths: JsonPaths) -> Figures | None:
    """Read a message, or return None if it has none of the meter's figures."""
    try:
        document = json.loads(payload)
    except (ValueError, RecursionError):
        return None
    # Tasmota gives zeros while it cannot reach its meter.
    if paths is _PRESETS["tasmota"] and _number(document, "ENERGY.Voltage", 1) == 0:
        return None
    to_kw = 1 if paths.power_unit == "kW" else 0.001
    to_wh = 1_000 if paths.energy_unit == "kWh" else 1
    powers_kw = (
        _number(document, path, to_kw) for path in (paths.power, *(paths.phases or [None] * 3))
    )
    counts_wh = (_number(document, path, to_wh) for path in (paths.imported, paths.exported))
    figures = Figures(*powers_kw, *counts_wh)
    return figures if any(each is not None for each in figures) else None


class Assembler:
    """Makes whole samples of a meter's messages, each of which may have only a part.

    A figure that comes on three topics is one for each phase, in the order of the topics' names.
    """

    def __init__(self, settings: MqttMeter) -> None:
        self.paths = settings.paths or _PRESETS[str(settings.preset)]
        # By figure and topic, the newest value and its time.
        self._newest = {name: dict[str, tuple[float, float]]() for name in Figures._fields}
        self._is_preset = settings.preset is not None
        # Under a wildcard, the first topic to speak may be just one phase.
        self._may_have_more = not self._is_preset and not {"+", "#"}.isdisjoint(settings.topic)

    def take(self, topic: str, figures: Figures, time_s: float) -> Sample | None:
        """Take a message, and return what it makes whole, if anything."""
        for name, value in figures._asdict().items():
            if value is not None:
                self._may_have_more &= topic not in self._newest[name]
                self._newest[name][topic] = value, time_s
                self._may_have_more &= len(self._newest[name]) < len(_PHASES)
            if len(self._newest[name]) > len(_PHASES):
                raise ConnectorError("over three topics have the same figure; narrow the topic")
        has_power = any(each is not None for each in figures[:4])
        power_kw, phases_kw = self._power(time_s) if has_power else (None, None)
        has_count = any(each is not None for each in figures[4:])
        counts_wh = self._counts() if has_count else (None, None)
        if power_kw is counts_wh[0] is None or (self._may_have_more and phases_kw is None):
            return None
        return Sample(power_kw, phases_kw, *counts_wh, self.paths.imported is not None)

    def _values(self, name: str, since_s: float = -math.inf) -> list[float]:
        """A figure's one value, or its three. If any is missing or old, there is none."""
        own = [each for _, each in sorted(self._newest[name].items())]
        is_whole = len(own) != 2 and all(time_s >= since_s for _, time_s in own)
        return [value for value, _ in own] if is_whole else []

    def _is_expected(self, name: str, path: object) -> bool:
        """Whether a figure must be there. A preset's device may be of a kind that lacks it."""
        return bool(self._newest[name]) or (path is not None and not self._is_preset)

    def _power(self, time_s: float) -> tuple[float | None, tuple[float, ...] | None]:
        totals_kw, *by_phase = (self._values(n, time_s - _TOGETHER_S) for n in Figures._fields[:4])
        if len(totals_kw) == len(_PHASES):
            return sum(totals_kw), tuple(totals_kw)
        if all(len(each) == 1 for each in by_phase):
            phases_kw = tuple(each[0] for each in by_phase)
            return totals_kw[0] if totals_kw else sum(phases_kw), phases_kw
        is_partial = self._is_expected(_PHASES[-1], self.paths.phases)
        return totals_kw[0] if totals_kw and not is_partial else None, None

    def _counts(self) -> tuple[float | None, float | None]:
        imported_wh, exported_wh = self._values("imported_wh"), self._values("exported_wh")
        lacks_export = self._is_expected("exported_wh", self.paths.exported) and not exported_wh
        if lacks_export or len(imported_wh) < max(
            len(self._newest["power_kw"]), len(exported_wh), 1
        ):
            return None, None
        return sum(imported_wh), sum(exported_wh) if exported_wh else None


async def samples(settings: MqttMeter) -> AsyncGenerator[Sample, None]:
    """Give a sample whenever the meter's messages make a whole one, until the connection fails."""
    assembler = Assembler(settings)
    useless = 0
    async with connect(settings) as client:
        await client.subscribe(settings.topic)
        async for message in client.messages:
            if message.retain:
                continue  # It may be days old.
            figures = parse_message(message.payload, assembler.paths)
            topic = str(message.topic)
            sample = assembler.take(topic, figures, time.monotonic()) if figures else None
            if sample is not None:
                useless = 0
                yield sample
            elif (useless := useless + 1) >= _MAX_USELESS_MESSAGES:
                lacking = f"no {assembler.paths.power or 'number'}, or lack a phase"
                raise ConnectorError(f"the messages on {settings.topic} have {lacking}")
