"""Finds a meter or an inverter among a SunSpec device's models, and reads its figures."""

import struct
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from wattfare_services.connectors.link import ConnectorError
from wattfare_services.connectors.meters.sample import Sample, is_absent

# Gives so many registers from an address, or None if the device has none there.
Read = Callable[[int, int], Awaitable[list[int] | None]]

_BASES = (40_000, 0, 50_000)
_MARK = [0x5375, 0x6E53]
_END = 0xFFFF
_MAX_MODELS = 100
_KINDS = {"h": "int16", "I": "uint32"}


class _Layout(NamedTuple):
    """The offsets of a model's figures. A model in floats has no scale factors."""

    power: int
    imported: int
    phases: tuple[int, ...] = ()
    exported: int | None = None
    power_factor: int | None = None
    energy_factor: int | None = None


_METERS = {
    **dict.fromkeys(range(201, 205), _Layout(16, 44, (17, 18, 19), 36, 20, 52)),
    **dict.fromkeys(range(211, 215), _Layout(26, 66, (28, 30, 32), 58)),
}
_INVERTERS = {
    **dict.fromkeys(range(101, 104), _Layout(12, 22, power_factor=13, energy_factor=24)),
    **dict.fromkeys(range(111, 114), _Layout(20, 30)),
}


class Model(NamedTuple):
    """One model of a device: where its figures begin, and how many registers it has."""

    address: int
    length: int
    layout: _Layout

    def sample(self, registers: list[int]) -> Sample:
        """Read the model's registers."""
        data = struct.pack(f">{len(registers)}H", *registers)
        layout = self.layout

        def figure(at: int | None, form: str, factor_at: int | None, scale: float) -> float | None:
            if at is None:
                return None
            (value,) = struct.unpack_from(">f" if factor_at is None else f">{form}", data, 2 * at)
            if factor_at is None:
                return None if is_absent(value, "float32") else value * scale
            (exponent,) = struct.unpack_from(">h", data, 2 * factor_at)
            # SunSpec gives zero for a count that the device does not have.
            is_missing = is_absent(value, _KINDS[form]) or (form == "I" and not value)
            return None if is_missing or abs(exponent) > 10 else value * 10.0**exponent * scale

        power_kw, *found = (
            figure(at, "h", layout.power_factor, 0.001) for at in (layout.power, *layout.phases)
        )
        phases_kw = tuple(each for each in found if each is not None)
        imported_wh = figure(layout.imported, "I", layout.energy_factor, 1)
        exported_wh = figure(layout.exported, "I", layout.energy_factor, 1)
        if layout.exported is not None and (imported_wh or exported_wh):
            # A count that has yet to move looks like one that the device does not have.
            imported_wh = imported_wh or 0.0
            exported_wh = exported_wh or 0.0
        return Sample(
            power_kw,
            phases_kw if len(phases_kw) == 3 else None,
            imported_wh,
            exported_wh,
            imported_wh is not None,
        )


async def find_model(read: Read, *, is_solar: bool) -> Model:
    """Walk a device's models. An inverter often shows the building's meter beside itself.

    Of several meters, the first is the one at the grid connection.
    """
    found: dict[int, tuple[int, int]] = {}
    for base in _BASES:
        if await read(base, 2) == _MARK:
            break
    else:
        raise ConnectorError("the device does not speak SunSpec; check its unit, or give registers")
    address = base + 2
    for _ in range(_MAX_MODELS):
        number, length = (address < _END and await read(address, 2)) or (_END, 0)
        if number == _END:
            break
        found.setdefault(number, (address + 2, length))
        address += 2 + length
    for layouts in (_INVERTERS, _METERS) if is_solar else (_METERS,):
        for number in filter(layouts.__contains__, found):
            return Model(*found[number], layouts[number])
    raise ConnectorError(f"the device has no meter, but only the SunSpec models {sorted(found)}")
