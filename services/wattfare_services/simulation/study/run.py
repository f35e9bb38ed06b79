"""Runs a whole study, and writes its files."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, fields, replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from wattfare.clock import to_datetime
from wattfare.control.controllers import Controller
from wattfare.forecasting.trained import TrainedModel
from wattfare_services.io.options import FilePath
from wattfare_services.io.output import csv_text, json_text, write_text
from wattfare_services.simulation.replay.scenario import Scenario
from wattfare_services.simulation.report.results import (
    ControllerResult,
    Profile,
    Provenance,
    RunResult,
    SessionResult,
    StudyFindings,
)
from wattfare_services.simulation.study import statistics
from wattfare_services.simulation.study.trial import Trial, run_day, run_trial, split_into_cycles

PAPER_CONTROLLERS = (
    "benchmark-flat",
    "benchmark",
    "threshold",
    "softplus",
    "mpc-naive",
    "mpc-linear",
    "mpc-xgboost",
)
_PAPER_DAY = date(2023, 9, 6)


def _day_to_show(scenario: Scenario) -> tuple[date, int]:
    """The day to plot, and an arrival on it: the paper's day, or else that with the most energy."""
    energy_wh = Counter[date]()
    arrival_s = {}
    for visit in scenario.visits:
        day = to_datetime(visit.arrival_s, scenario.site.zone).date()
        energy_wh[day] += visit.scheduled_wh
        arrival_s[day] = visit.arrival_s
    day = _PAPER_DAY if _PAPER_DAY in energy_wh else energy_wh.most_common(1)[0][0]
    return day, arrival_s[day]


def run_study(
    scenario: Scenario,
    controllers: Mapping[str, Controller],
    models: Mapping[str, TrainedModel | None],
    runs: int,
    jobs: int | None,
    advance: Callable[[int, int], None],
) -> StudyFindings:
    """Play every cycle `runs` times under each controller, in parallel, and compare the results."""
    # joblib sends classes that a script defines to its workers, which the standard library cannot.
    from joblib import Parallel, delayed

    cycles = list(split_into_cycles(scenario))
    day, arrival_s = _day_to_show(scenario)
    days_cycle = next(cycle for cycle in cycles if cycle.visits[-1].arrival_s >= arrival_s)
    tasks = [
        delayed(run_day)(replace(days_cycle, model=models[name]), name, controller, day)
        for name, controller in controllers.items()
    ]
    tasks += [
        delayed(run_trial)(replace(cycle, model=models[name]), name, controller, run)
        for run in range(runs)
        for cycle in cycles
        for name, controller in controllers.items()
    ]
    done: list[Any] = []
    advance(0, len(tasks))
    for result in Parallel(n_jobs=jobs or -1, return_as="generator")(tasks):
        done.append(result)
        advance(len(done), len(tasks))
    days = dict(zip(controllers, done, strict=False))
    trials = {name: [t for t in done[len(days) :] if t.result.controller == name] for name in days}
    baseline = "benchmark-flat" if "benchmark-flat" in trials else next(iter(trials))
    tested_kw = _test_errors_kw(controllers, models)
    base = [trial.result for trial in trials[baseline]]
    return StudyFindings(
        tuple(trial.result for each in trials.values() for trial in each),
        baseline,
        statistics.pairing_unit(base),
        tuple(_summary(name, each, base, tested_kw.get(name)) for name, each in trials.items()),
        day,
        {name: _profile(each, days[name]) for name, each in trials.items()},
    )


def _test_errors_kw(
    controllers: Mapping[str, Controller], models: Mapping[str, TrainedModel | None]
) -> dict[str, float]:
    """Each forecast's error on the test data. The naive one's comes with any trained model."""
    tests = {name: model.test for name, model in models.items() if model}
    naive = [name for name, each in controllers.items() if each.forecaster == "naive"]
    naive_kw = {name: test.naive_rmse_kw for test in tests.values() for name in naive}
    return {name: test.rmse_kw for name, test in tests.items()} | naive_kw


def _summary(
    name: str, trials: Sequence[Trial], base: Sequence[RunResult], test_rmse_kw: float | None
) -> ControllerResult:
    results = [trial.result for trial in trials]
    scores = [trial.score for trial in trials if trial.score is not None]
    errors_kw = (statistics.pooled_rmse_kw(scores, key) for key in ("rmse_kw", "peak_rmse_kw"))
    changes = statistics.compute_changes(results, base)
    means = statistics.compute_means(results)
    return ControllerResult(name, means, changes, test_rmse_kw, *errors_kw)


def _profile(trials: Sequence[Trial], day: tuple[SessionResult, ...]) -> Profile:
    count, scheduled, regular = np.sum([trial.offers for trial in trials], axis=0)
    count = np.where(count > 0, count, np.nan)
    load_kw = np.sum([trial.load_kw for trial in trials], axis=0) / sum(t.days for t in trials)
    return Profile(scheduled / count, regular / count, load_kw, day)


@dataclass(frozen=True, slots=True)
class StudyResult:
    """The result of `study`."""

    _findings: StudyFindings
    _provenance: Provenance

    @property
    def runs(self) -> tuple[RunResult, ...]:
        """The rows of `runs.csv`."""
        return self._findings.runs

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        findings = self._findings
        return {
            "version": 1,
            "currency": self._provenance.site.tariff.currency,
            "data": self._provenance.data(),
            "baseline": findings.baseline,
            "paired_by": findings.paired_by,
            "controllers": {
                each.name: asdict(each)
                | {"changes": {k: c._asdict() for k, c in each.changes.items()}}
                for each in findings.controllers
            },
        }

    def write(self, out: FilePath) -> None:
        """Write `runs.csv`, `summary.json` and `report.html` into a folder."""
        from wattfare_services.simulation.report.study import study_report

        columns = [each.name for each in fields(RunResult)]
        write_text(Path(out, "runs.csv"), csv_text(columns, map(astuple, self.runs)))
        write_text(Path(out, "summary.json"), json_text(self.summary()))
        write_text(Path(out, "report.html"), study_report(self._findings, self._provenance))
