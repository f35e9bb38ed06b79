"""Polls a meter by Modbus TCP."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator
from functools import partial

from pymodbus import ModbusException
from pymodbus.client import AsyncModbusTcpClient

from wattfare_services.connectors.link import ConnectorError
from wattfare_services.connectors.meters import sunspec
from wattfare_services.connectors.meters.sample import Sample, is_absent
from wattfare_services.io.connectors_file import ModbusMeter, ModbusValue, RegisterMap

# Its own messages repeat the errors below, with dumps of frames.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
_WHOLE_WITHIN_S = 10


async def samples(settings: ModbusMeter) -> AsyncGenerator[Sample, None]:
    """Give a sample at each poll, until the connection fails."""
    place = f"{settings.host}:{settings.port}"
    client = AsyncModbusTcpClient(settings.host, port=settings.port, reconnect_delay=0, retries=1)
    registers = settings.registers
    is_input = registers is not None and registers.table == "input"

    async def read(address: int, count: int) -> list[int] | None:
        ask = client.read_input_registers if is_input else client.read_holding_registers
        answer = await ask(address, count=count, device_id=settings.unit)
        is_whole = not answer.isError() and len(answer.registers) == count
        return list(answer.registers) if is_whole else None

    try:
        if not await client.connect():
            raise ConnectorError(f"the meter at {place} cannot be reached")
        if registers is None:
            model = await sunspec.find_model(read, is_solar=settings.meter == "solar")
            poll = partial(_read_model, read, model)
        else:
            poll = partial(_read_map, read, registers)
        has_phases = False
        whole_s = time.monotonic()
        while True:
            sample = await poll()
            has_phases |= sample.phases_kw is not None
            is_whole = sample.power_kw is not None and has_phases == (sample.phases_kw is not None)
            if is_whole:
                whole_s = time.monotonic()
                yield sample
            elif time.monotonic() > whole_s + _WHOLE_WITHIN_S:
                raise ConnectorError(
                    "the meter says that it has no value for its power, or a phase"
                )
            await asyncio.sleep(settings.every_s)
    except ModbusException:
        raise ConnectorError(f"the meter at {place} does not answer") from None
    finally:
        client.close()


async def _read_all(read: sunspec.Read, address: int, count: int) -> list[int]:
    if (registers := await read(address, count)) is None:
        raise ConnectorError(f"the meter has no register {address}")
    return registers


async def _read_model(read: sunspec.Read, model: sunspec.Model) -> Sample:
    # In one request, so that each figure comes with its own scale factor.
    return model.sample(await _read_all(read, model.address, min(model.length, 125)))


async def _read_map(read: sunspec.Read, registers: RegisterMap) -> Sample:
    async def figure(value: ModbusValue | None, scale: float) -> float | None:
        if value is None:
            return None
        kind = AsyncModbusTcpClient.DATATYPE[value.type.upper()]
        words = await _read_all(read, value.address, kind.value[1])
        number = AsyncModbusTcpClient.convert_from_registers(words, kind, registers.word_order)
        if not isinstance(number, int | float) or is_absent(number, value.type):
            return None
        return number * value.scale * scale

    power_kw = await figure(registers.power, 0.001)
    found = [await figure(each, 0.001) for each in registers.phases or ()]
    phases_kw = tuple(each for each in found if each is not None)
    if len(phases_kw) < len(found):
        return Sample(None, None, None, None, registers.imported is not None)
    imported_wh = await figure(registers.imported, 1)
    exported_wh = await figure(registers.exported, 1)
    is_whole = registers.exported is None or exported_wh is not None
    counts = imported_wh if is_whole else None, exported_wh, registers.imported is not None
    return Sample(power_kw, phases_kw or None, *counts)
