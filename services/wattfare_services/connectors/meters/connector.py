"""Sends a site the readings of its building's meter, or of its solar array's."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator

from wattfare.metering.load import METER_SIGNS
from wattfare_schemas.inbound import MeterReading
from wattfare_services.connectors.link import ConnectorError, Link
from wattfare_services.connectors.meters.count import EnergyCount
from wattfare_services.connectors.meters.readings import Throttle
from wattfare_services.connectors.meters.sample import Sample
from wattfare_services.io.connectors_file import ModbusMeter, MqttMeter

# So that a site with no margin is not sent every flicker.
_MIN_JUMP_KW = 0.2
# A Shelly sends its count once a minute.
_COUNT_WITHIN_S = 90


async def read_samples(settings: MqttMeter | ModbusMeter) -> AsyncGenerator[Sample, None]:
    """Give a meter's samples, until its connection fails. Only its own protocol is loaded."""
    if isinstance(settings, MqttMeter):
        from wattfare_services.connectors.meters import mqtt

        source = mqtt.samples(settings)
    else:
        from wattfare_services.connectors.meters import modbus

        source = modbus.samples(settings)
    async with contextlib.aclosing(source):
        async for sample in source:
            yield sample.inverted() if settings.invert else sample


async def run(settings: MqttMeter | ModbusMeter, link: Link) -> None:
    """Send readings for ever."""
    view = link.view
    last = view.meters.get(settings.meter)
    # A meter on a solar array may count its output as export.
    may_turn = settings.invert or settings.meter == "solar"
    count = EnergyCount(None if last is None else last.register_wh, may_turn)
    throttle = Throttle(METER_SIGNS[settings.meter], count=count)
    count_due_s = time.monotonic() + _COUNT_WITHIN_S
    async with contextlib.aclosing(read_samples(settings)) as samples:
        async for sample in samples:
            building = view.site.building
            if building is None or not (building.solar_kw or settings.meter == "building"):
                raise ConnectorError(f"the site file's [building] has no {settings.meter} meter")
            has_cars = settings.meter == "building" and building.includes_chargers
            throttle.jump_kw = max(building.margin_kw / 2, _MIN_JUMP_KW)
            throttle.take(sample, time.time(), view.allowed_kw() if has_cars else 0.0)
            if not count.is_known and time.monotonic() > count_due_s:
                raise ConnectorError("the meter sends no energy; check its topic and its paths")
            due_s = throttle.due_s()
            # A jump must not wait for the next sample, which may be long in coming.
            if due_s is not None and due_s <= time.time() + 1:
                await asyncio.sleep(due_s + 0.001 - time.time())
                header = view.header()
                fields = throttle.reading(header["timestamp"].timestamp())
                await link.bus.publish([MeterReading(**header, meter=settings.meter, **fields)])
                link.note_working()
