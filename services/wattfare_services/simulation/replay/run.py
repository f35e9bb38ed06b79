"""Runs one whole replay, and writes its files."""

import asyncio
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

from wattfare.clock import STEP_S, to_datetime
from wattfare.control.controllers import Controller, find_controller
from wattfare.site.settings import MAX_SETPOINT_LIFE_S
from wattfare_services.io.options import FilePath
from wattfare_services.io.output import csv_text, json_text, write_text
from wattfare_services.runtime.settings import KafkaSettings
from wattfare_services.simulation.replay import play
from wattfare_services.simulation.replay.result import build_outcome
from wattfare_services.simulation.replay.scenario import Scenario
from wattfare_services.simulation.replay.script import Replay
from wattfare_services.simulation.report.headline import find_cautions, yearly_saving
from wattfare_services.simulation.report.results import (
    CycleResult,
    Provenance,
    ReplayOutcome,
    SessionResult,
    Variants,
)
from wattfare_services.simulation.report.savings import count_promises, sum_groups, sum_savings

_CAP_FIELDS = {"limit_id", "start", "end", "limit_kw", "highest_kw", "over_kwh", "kept"}
_SESSION_COLUMNS = (
    "session_id",
    "arrival",
    "departure",
    "choice",
    "requested_kwh",
    "delivered_kwh",
    "price_scheduled",
    "price_regular",
    "paid",
    "charger_id",
    "shortfall_kwh",
    "asked_kwh",
    "left_early",
    "chance_scheduled",
    "withheld_kwh",
    "group",
    "fees",
    "tax",
    "answered",
)


def unique_site_id(scenario: Scenario) -> str:
    """Make a new site id, so that runs on one broker never mix."""
    controller = scenario.site.control.controller[:64].replace("/", "-")
    return f"replay-{controller}-{uuid.uuid4().hex[:8]}"


def run_scenario(
    scenario: Scenario,
    controllers: Mapping[str, Controller],
    *,
    kafka: KafkaSettings | None = None,
    speed: float | None = None,
    watch: play.Watcher = lambda _step_: None,
    patience_s: float = play.PATIENCE_S,
) -> ReplayOutcome:
    """Play a scenario as a site of its own, on Kafka if its settings are given."""
    controller = find_controller(scenario.site.control.controller, controllers)
    # No service fails in a replay, so renewing the setpoints would only take time.
    control = {"setpoint_life_s": MAX_SETPOINT_LIFE_S}
    site = scenario.site.changed(id=unique_site_id(scenario), control=control)
    scenario = replace(scenario, site=site)
    replay = Replay(scenario, controller.forecaster)
    if kafka is None:
        play.play_embedded(replay, controllers, speed, watch)
    else:
        asyncio.run(play.play_on_kafka(replay, kafka, speed, watch, patience_s))
    return build_outcome(scenario, replay.transcript)


@dataclass(frozen=True, slots=True)
class ReplayResult:
    """The result of `replay`."""

    _outcome: ReplayOutcome
    _provenance: Provenance
    _seed: int
    _variants: Variants

    @property
    def cycles(self) -> tuple[CycleResult, ...]:
        """Each billing cycle's bill, beside that of unmanaged charging and of hindsight."""
        return self._outcome.cycles

    @property
    def sessions(self) -> tuple[SessionResult, ...]:
        """Each session's offer, choice, energy and payment."""
        return self._outcome.sessions

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`, with money as decimals."""
        provenance = self._provenance
        score = self._outcome.forecast_score
        calibration = self._outcome.calibration
        fit = self._outcome.choice_fit
        programme = self._variants.programme
        savings = sum_savings(self._outcome, provenance.site)
        yearly = yearly_saving(self._outcome, provenance.site, self._variants.runs)
        return {
            "version": 1,
            "controller": provenance.site.control.controller,
            "seed": self._seed,
            "answer_share": provenance.answer_share,
            "currency": provenance.site.tariff.currency,
            "sessions": len(self.sessions),
            "shortfall_kwh": round(sum((s.shortfall_kwh for s in self.sessions), 0.0), 3),
            "cycles": [asdict(cycle) | {"start": cycle.start.isoformat()} for cycle in self.cycles],
            "withheld_kwh": savings.withheld_kwh,
            "savings": asdict(savings),
            "fixed_limit": asdict(self._variants.fixed_limit),
            "per_year": None if yearly is None else asdict(yearly),
            "runs": [asdict(run) for run in self._variants.runs],
            "worths": [asdict(trial) for trial in self._variants.worths],
            "adds_up": self._outcome.adds_up,
            "warnings": list(find_cautions(self._outcome, provenance.site)),
            "promises": asdict(count_promises(self._outcome)),
            "groups": [asdict(each) for each in sum_groups(self._outcome)],
            "limits": [limit._asdict() for limit in self._outcome.limits],
            "caps": [
                cap.model_dump(mode="json", include=_CAP_FIELDS) for cap in self._outcome.caps
            ],
            "programme": None if programme is None else asdict(programme),
            "assumed": list(provenance.notes),
            "data": provenance.data(),
            "dropped": provenance.dropped,
            "alerts": dict(self._outcome.alerts),
            "calibration": None if calibration is None else calibration.model_dump(),
            "forecast": None if score is None else score.model_dump(),
            "choices": None if fit is None else fit.model_dump(),
        }

    def write(self, out: FilePath) -> None:
        """Write the result files into a folder.

        They are `summary.json`, `sessions.csv`, `load.csv`, `power.csv`, `limits.csv` and
        `report.html`.
        """
        # Imported here, since matplotlib is slow to load and a caller may want only the figures.
        from wattfare_services.simulation.report.replay import replay_report

        write_text(Path(out, "summary.json"), json_text(self.summary()))
        zone = self._provenance.site.zone
        for name, (header, rows) in _tables(self._outcome).items():
            write_text(Path(out, name), csv_text(header, rows, zone))
        write_text(
            Path(out, "report.html"), replay_report(self._outcome, self._provenance, self._variants)
        )


def _tables(outcome: ReplayOutcome) -> dict[str, tuple[Sequence[str], Iterable[Sequence[Any]]]]:
    """The header and the rows of each CSV file."""
    sessions = outcome.sessions
    load = outcome.load
    by_step = enumerate(load.power_kw(load.start_s, load.end_s).tolist())
    loads = ((to_datetime(load.start_s + at * STEP_S), kw) for at, kw in by_step if kw)
    powers = sorted((at, s.session_id, kw) for s in sessions for at, kw in s.power_kw.items())
    limits = [(at, s.session_id, s.charger_id, kw) for s in sessions for at, kw in s.limits_kw]
    # At one instant, what is lowered comes before what is raised.
    limits.sort(key=lambda row: (row[0], row[3]))
    return {
        "sessions.csv": (_SESSION_COLUMNS, map(attrgetter(*_SESSION_COLUMNS), sessions)),
        "load.csv": (("start", "power_kw"), loads),
        "power.csv": (("start", "session_id", "power_kw"), powers),
        "limits.csv": (("start", "session_id", "charger_id", "limit_kw"), limits),
    }
