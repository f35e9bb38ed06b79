"""Sends a replay's steps through a runtime: in this process, or on Kafka."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Mapping

from wattfare.control.controllers import Controller
from wattfare_schemas.codec import refused_event_id
from wattfare_schemas.inbound import Departure
from wattfare_schemas.outbound import DeadLetter, Outbound, Progress, Receipt
from wattfare_schemas.topics import OUTBOUND
from wattfare_services.garbage_collection import collecting_rarely
from wattfare_services.runtime.embedded import Embedded
from wattfare_services.runtime.services import JOURNAL_SERVICES
from wattfare_services.runtime.settings import KafkaSettings
from wattfare_services.simulation.replay.script import Replay, ReplayFailed, ReplayStep

PATIENCE_S = 60.0
Watcher = Callable[[ReplayStep], None]


class Pace:
    """Holds each step back until its time has come. `speed` is simulated seconds a second."""

    def __init__(self, speed: float | None) -> None:
        self._speed = speed
        self._origin: tuple[int, float] | None = None

    def wait_s(self, step: ReplayStep) -> float:
        """How long to wait before a step is sent."""
        if self._speed is None or step.number == 0:
            return 0.0
        # The clock starts once the services have answered, since they may have been starting.
        self._origin = self._origin or (step.time_s, time.monotonic())
        first_s, began_s = self._origin
        return max(began_s + (step.time_s - first_s) / self._speed - time.monotonic(), 0.0)


def play_embedded(
    replay: Replay, controllers: Mapping[str, Controller], speed: float | None, watch: Watcher
) -> None:
    """Play a whole replay in this process."""
    runtime = Embedded(controllers)
    pace = Pace(speed)
    script = replay.play()
    with collecting_rarely(), contextlib.suppress(StopIteration):
        step = next(script)
        while True:
            if wait_s := pace.wait_s(step):
                time.sleep(wait_s)
            outputs = runtime.send(step.events)
            watch(step)
            step = script.send(outputs)


class StepOutputs:
    """Collects one step's outputs. Repeats, and those left over from other steps, are dropped."""

    def __init__(self, step: ReplayStep) -> None:
        self._step = step
        self._event_ids = {event.id for event in step.events}
        self._progress: dict[str, Progress] = {}
        self._outputs: dict[str, Outbound] = {}
        # A receipt that has waited for its offer comes after billing's progress.
        self._unbilled = {each.session_id for each in step.events if isinstance(each, Departure)}
        self._receipt_ids: list[str] = []

    def add(self, output: Outbound) -> None:
        """Take an output. Raises `ReplayFailed` if it refuses one of the step's events."""
        if isinstance(output, Progress):
            if output.step == self._step.number:
                self._progress[output.service] = output
        elif isinstance(output, DeadLetter) and refused_event_id(output) in self._event_ids:
            raise ReplayFailed(f"an event on {output.topic} was refused: {output.reason}")
        else:
            self._outputs[output.id] = output
            if isinstance(output, Receipt) and output.session_id in self._unbilled:
                self._unbilled.remove(output.session_id)
                self._receipt_ids.append(output.id)

    def silent(self) -> list[str]:
        """The services whose outputs have not all come yet."""
        return [
            service
            for service in JOURNAL_SERVICES
            if service not in self._progress
            or not self._outputs.keys() >= set(self._progress[service].output_ids)
            or (service == "billing" and self._unbilled)
        ]

    def outputs(self) -> list[Outbound]:
        """The step's outputs, in the order in which an embedded replay gives them."""
        named = (key for name in JOURNAL_SERVICES for key in self._progress[name].output_ids)
        return [self._outputs[key] for key in dict.fromkeys([*named, *self._receipt_ids])]


async def play_on_kafka(
    replay: Replay,
    settings: KafkaSettings,
    speed: float | None,
    watch: Watcher,
    patience_s: float = PATIENCE_S,
) -> None:
    """Play a whole replay through running workers, and close its site even if that fails."""
    # Imported here, so that an embedded replay does not load the Kafka client.
    from wattfare_services.runtime.kafka.client import SiteClient

    pace = Pace(speed)
    script = replay.play()
    async with SiteClient.open(settings, replay.scenario.site.id, OUTBOUND) as client:
        step: ReplayStep | None = next(script)
        try:
            while step is not None:
                await asyncio.sleep(pace.wait_s(step))
                answers = StepOutputs(step)
                try:
                    async with asyncio.timeout(patience_s):
                        await client.send(step.events)
                        while answers.silent():
                            for output in await client.receive():
                                answers.add(output)
                except TimeoutError:
                    absent = await client.absent_services()
                    cause = _explain_silence(answers.silent(), absent, settings.broker, patience_s)
                    raise ReplayFailed(cause) from None
                watch(step)
                try:
                    step = script.send(answers.outputs())
                except StopIteration:
                    step = None
        finally:
            if step is not None:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(client.send([replay.abandon()]), 2)


def _explain_silence(
    silent: list[str], absent: list[str] | None, broker: str, patience_s: float
) -> str:
    within = f"within {patience_s:g} s"
    if absent is None:
        return f"{', '.join(silent)} did not answer {within}, nor does the broker at {broker}"
    if absent:
        remedy = f"Start one with `wattfare run {absent[0]} --broker {broker}`."
        return f"{', '.join(absent)} did not answer {within}: no worker is running. {remedy}"
    if len(silent) == len(JOURNAL_SERVICES):
        return f"no service answered {within}, though all are running; see intake's log first"
    return f"{', '.join(silent)} did not answer {within}, though a worker is running; see its log"
