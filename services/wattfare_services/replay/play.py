"""Drives a replay's steps through a runtime."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Mapping

from wattfare.controllers import Controller
from wattfare_schemas.outbound import DeadLetter, Outbound, Progress
from wattfare_schemas.topics import OUTBOUND
from wattfare_services.handling.garbage import collecting_rarely
from wattfare_services.replay.script import Cue, Replay, ReplayFailed
from wattfare_services.runtime.embedded import Embedded
from wattfare_services.runtime.services import JOURNAL_SERVICES
from wattfare_services.runtime.settings import KafkaSettings

PATIENCE_S = 60.0
Watcher = Callable[[Cue], None]


class Pace:
    """Holds each step back until its time has come. `speed` is simulated seconds a second."""

    def __init__(self, speed: float | None) -> None:
        self._speed = speed
        self._origin: tuple[int, float] | None = None

    def wait_s(self, cue: Cue) -> float:
        if self._speed is None or cue.number == 0:
            return 0.0
        # The clock starts once the services have answered, since they may have been starting.
        self._origin = self._origin or (cue.time_s, time.monotonic())
        first_s, began_s = self._origin
        return max(began_s + (cue.time_s - first_s) / self._speed - time.monotonic(), 0.0)


def play_embedded(
    replay: Replay, controllers: Mapping[str, Controller], speed: float | None, watch: Watcher
) -> None:
    runtime, pace, script = Embedded(controllers), Pace(speed), replay.play()
    with collecting_rarely(), contextlib.suppress(StopIteration):
        cue = next(script)
        while True:
            if wait_s := pace.wait_s(cue):
                time.sleep(wait_s)
            outputs = runtime.send(cue.events)
            watch(cue)
            cue = script.send(outputs)


class Answers:
    """Collects one step's outputs. Repeats, and what is left over from other steps, are dropped."""

    def __init__(self, cue: Cue) -> None:
        self._cue = cue
        self._progress: dict[str, Progress] = {}
        self._outputs: dict[str, Outbound] = {}

    def add(self, output: Outbound) -> None:
        if isinstance(output, Progress):
            if output.step == self._cue.number:
                self._progress[output.service] = output
        elif isinstance(output, DeadLetter) and any(
            f'"id":"{event.id}","site_id"' in output.payload for event in self._cue.events
        ):
            raise ReplayFailed(f"an event on {output.topic} was refused: {output.reason}")
        else:
            self._outputs[output.id] = output

    def silent(self) -> list[str]:
        return [
            service
            for service in JOURNAL_SERVICES
            if service not in self._progress
            or not self._outputs.keys() >= set(self._progress[service].output_ids)
        ]

    def outputs(self) -> list[Outbound]:
        named = (key for name in JOURNAL_SERVICES for key in self._progress[name].output_ids)
        return [self._outputs[key] for key in named]


async def play_on_kafka(
    replay: Replay,
    settings: KafkaSettings,
    speed: float | None,
    watch: Watcher,
    patience_s: float = PATIENCE_S,
) -> None:
    # Imported here, so that an embedded replay does not load the Kafka client.
    from wattfare_services.runtime.kafka.client import SiteClient

    pace, script = Pace(speed), replay.play()
    async with SiteClient.open(settings, replay.scenario.site.id, OUTBOUND) as client:
        cue: Cue | None = next(script)
        try:
            while cue is not None:
                await asyncio.sleep(pace.wait_s(cue))
                answers = Answers(cue)
                try:
                    async with asyncio.timeout(patience_s):
                        await client.send(cue.events)
                        while answers.silent():
                            for output in await client.receive():
                                answers.add(output)
                except TimeoutError:
                    absent = await client.absent_services()
                    raise ReplayFailed(
                        _blame(answers.silent(), absent, settings, patience_s)
                    ) from None
                watch(cue)
                try:
                    cue = script.send(answers.outputs())
                except StopIteration:
                    cue = None
        finally:
            if cue is not None:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(client.send([replay.abandon()]), 2)


def _blame(
    silent: list[str], absent: list[str] | None, settings: KafkaSettings, patience_s: float
) -> str:
    within = f"within {patience_s:g} s"
    if absent is None:
        return (
            f"{', '.join(silent)} did not answer {within}, nor does the broker at {settings.broker}"
        )
    if absent:
        return (
            f"{', '.join(absent)} did not answer {within}: no worker is running. "
            f"Start one with `wattfare run {absent[0]} --broker {settings.broker}`."
        )
    if len(silent) == len(JOURNAL_SERVICES):
        return f"no service answered {within}, though all are running; see intake's log first"
    return f"{', '.join(silent)} did not answer {within}, though a worker is running; see its log"
