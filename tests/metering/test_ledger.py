"""Whole meters with seeded stays, whose events come in any order, twice, or not at all."""

import copy
import random
from typing import NamedTuple

import pytest

from wattfare.metering.ledger import Ledger, Meter
from wattfare.metering.load import Load
from wattfare.metering.observations import Observation, thin_out
from wattfare.metering.occupancy import Occupancy
from wattfare.metering.shares import settle

RATING_KW = 7.0
SEEDS = range(300)


class Report(NamedTuple):
    kind: str
    session_id: str | None
    time_s: int
    count_mwh: int | None


class Site:
    """A meter's ledger, with the load that its changes add up to."""

    def __init__(self):
        self.meter = Meter(vacancies=[Occupancy.begin(None, 0, RATING_KW)])
        self.sessions, self.waiting = {}, []
        self.load, self.unassigned = Load(), Load()

    def ledger(self):
        return Ledger(self.meter, self.sessions.values())

    def take(self, report):
        kind, key, time_s, count_mwh = report
        if key and kind != "start" and key not in self.sessions:
            return self.waiting.append(report)
        ledger = self.ledger()
        if kind == "start" and key not in self.sessions:
            self.sessions[key] = Occupancy.begin(key, time_s, RATING_KW, count_mwh)
            ledger.begin(self.sessions[key])
        elif kind == "stop":
            self.sessions[key].left_s, self.sessions[key].stop_mwh = time_s, count_mwh
            ledger.work_out(self.sessions[key])
        elif kind != "start":
            ledger.read(Observation(time_s, count_mwh, kind), self.sessions.get(key), ())
        self.book(ledger)
        if kind == "start":
            waiting, self.waiting = self.waiting, []
            for each in waiting:
                self.take(each)
        return None

    def correct(self, key, total_mwh):
        ledger, occupancy = self.ledger(), self.sessions[key]
        occupancy.settlement = settle(occupancy, total_mwh, ledger.unassigned_before_mwh(occupancy))
        ledger.divide(occupancy)
        self.book(ledger)

    def book(self, ledger):
        for change in ledger.changes:
            for load, spans in ((self.load, change.load), (self.unassigned, change.unassigned)):
                for span in spans:
                    load.add(span)

    def sums_mwh(self):
        shares = [each.shares for each in self.ledger().occupancies]
        return tuple(sum(each[at] for each in shares) for at in range(3))

    def in_load_or_doubt_mwh(self):
        unsettled = (each for each in self.sessions.values() if each.settlement is None)
        return self.load.energy_mwh.sum() + sum(each.stretch.doubtful_mwh for each in unsettled)

    def result(self):
        receipts = {key: (o.shares[:3], o.stretch.ended_s) for key, o in self.sessions.items()}
        return receipts, self.load.between(0, 400 * 900).tolist()


def true_stays(rng, *, from_zero=False):
    """Each stay's reports, from a meter that is right. Some cars rest for a while."""
    time_s, count_mwh, stays = 1000, rng.randrange(10**9, 10**10), []
    for number in range(rng.randint(2, 6)):
        key = f"s{rng.randrange(1000)}-{number}"
        time_s += rng.choice([0, 1, 600, 7200])
        count_mwh = 0 if from_zero else count_mwh
        stay = [Report("start", key, time_s, count_mwh)]
        every_s = rng.choice([60, 300, 900])
        for _ in range(rng.choice([1, 2, 5, 12, 70 if every_s == 60 else 3])):
            time_s += every_s
            count_mwh += rng.choice([0, *[rng.randrange(1800 * every_s)] * 9])
            stay.append(Report("reading", key, time_s, count_mwh))
        stay[-1] = stay[-1]._replace(kind="stop")
        stays.append(stay)
    return stays


def with_faults(rng, stays):
    """The reports that come, of which the meter's first and last count are always two."""
    first, last = stays[0][0], stays[-1][-1]
    reports = []
    for before, stay in zip([None, *stays], stays, strict=False):
        start, *readings, stop = stay
        fault = rng.randrange(14)
        readings = readings[:: rng.choice([1, 1, 1, 3])]
        if fault == 0 and before:
            start = start._replace(count_mwh=rng.choice([before[0].count_mwh, None]))
        elif fault == 1 and stop != last:
            stop = stop._replace(count_mwh=None)
        elif fault == 2 and stop != last:
            stop = start
        elif fault == 3 and first != start and stop != last:
            reports += [each._replace(kind="unnamed", session_id=None) for each in readings[::2]]
            continue
        elif fault == 4:
            reports += [each._replace(session_id=f"{each.session_id}-again") for each in stay]
        elif fault == 5 and before:
            readings = [each._replace(session_id=before[0].session_id) for each in readings]
        elif fault == 6:
            readings = [each._replace(kind="unnamed", session_id=None) for each in readings]
        elif fault == 7 and len(readings) > 2:
            readings[1] = readings[1]._replace(count_mwh=rng.choice([0, 10**12]))
        reports += [start, *readings, stop]
    keys = {each.session_id for each in reports if each.kind == "start"}
    return [each for each in reports if each.session_id in (None, *keys)]


def played(reports, rng=None):
    site = Site()
    if rng is not None:
        reports = [*reports, *rng.sample(reports, len(reports) // 4)]
        rng.shuffle(reports)
    for report in reports:
        site.take(report)
    return site


@pytest.mark.parametrize("from_zero", [False, True])
def test_each_session_of_a_sound_meter_is_billed_its_stop_less_its_start(from_zero):
    for seed in SEEDS[:100]:
        rng = random.Random(seed)
        stays = true_stays(rng, from_zero=from_zero)
        site = played([each for stay in stays for each in stay], rng)
        for start, *_, stop in stays:
            shares = site.sessions[start.session_id].shares
            assert shares[:3] == (stop.count_mwh - start.count_mwh, 0, 0), seed


def test_billed_disputed_and_unassigned_energy_is_the_meter_s_movement_in_any_order():
    for seed in SEEDS:
        rng = random.Random(seed)
        stays = true_stays(rng)
        reports = with_faults(rng, stays)
        moved_mwh = stays[-1][-1].count_mwh - stays[0][0].count_mwh
        in_order, shuffled = played(reports), played(reports, rng)
        for site in (in_order, shuffled):
            assert sum(site.sums_mwh()) == site.in_load_or_doubt_mwh() == moved_mwh, seed
            assert site.unassigned.energy_mwh.sum() == site.sums_mwh()[2], seed
            assert site.load.energy_mwh.min() >= 0, seed
        assert in_order.result()[0] == shuffled.result()[0], seed


def test_the_ledger_is_always_what_its_observations_give_from_scratch():
    for seed in SEEDS[:60]:
        rng = random.Random(seed)
        reports = with_faults(rng, true_stays(rng))
        # Mostly in order, so that readings are appended too.
        reports.sort(key=lambda each: each.time_s + rng.choice([0, 0, 0, 2000]))
        site = Site()
        for report in reports:
            site.take(report)
            if rng.random() < 0.2:
                again = copy.deepcopy(site)
                ledger = again.ledger()
                ledger.work_out(ledger.occupancies[0], 2**62)
                again.book(ledger)
                assert again.result() == site.result(), seed


def test_no_acceptance_lets_a_session_that_comes_later_be_billed_twice():
    for seed in SEEDS:
        rng = random.Random(seed)
        stays = true_stays(rng)
        reports = with_faults(rng, stays)
        rng.shuffle(reports)
        site = Site()
        for report in reports:
            site.take(report)
            ended = [key for key, each in site.sessions.items() if each.left_s is not None]
            if ended and rng.random() < 0.1:
                occupancy = site.sessions[key := rng.choice(ended)]
                shown_mwh = occupancy.stretch.own_mwh + occupancy.stretch.later_mwh
                before_mwh = site.ledger().unassigned_before_mwh(occupancy)
                if not occupancy.stretch.doubtful_mwh:
                    site.correct(
                        key, rng.choice([shown_mwh, shown_mwh // 2, shown_mwh + before_mwh])
                    )
        moved_mwh = stays[-1][-1].count_mwh - stays[0][0].count_mwh
        assert sum(site.sums_mwh()) == site.in_load_or_doubt_mwh() == moved_mwh, seed
        assert site.unassigned.energy_mwh.sum() == site.sums_mwh()[2], seed


def test_with_any_glitches_the_total_is_stop_minus_start():
    for seed in SEEDS[:100]:
        rng = random.Random(seed)
        reports = [Report("start", "a", 900, 10**9), Report("stop", "a", 8100, 10**9 + 1500 * 7200)]
        for time_s in rng.sample(range(1, 7200), rng.randrange(30)):
            count_mwh = rng.choice([10**9 + 1500 * time_s] * 2 + [0, 10**12])
            reports.append(Report("reading", "a", 900 + time_s, count_mwh))
        site = played(reports, rng)
        assert site.sums_mwh() == (1500 * 7200, 0, 0), seed
        assert site.load.power_kw(900, 8100) == pytest.approx([5.4] * 8, abs=1e-4), seed


def test_thinning_keeps_the_edges_of_quarter_hours_and_of_prices():
    readings = [Observation(60 * minute, minute) for minute in range(30)]
    assert [each.count_mwh for each in thin_out(readings, [])] == [0, 14, 15, 28, 29]
    assert [each.count_mwh for each in thin_out(readings, [330])] == [0, 5, 6, 14, 15, 28, 29]


def test_a_day_of_readings_by_the_minute_is_stored_as_a_few_for_each_quarter_hour():
    counts_mwh = [100_000 * min(minute, 240) for minute in range(1441)]
    readings = [Report("reading", "a", 900 + 60 * at, mwh) for at, mwh in enumerate(counts_mwh)]
    site = played([Report("start", "a", 900, 0), *readings[1:]])
    assert len(site.sessions["a"].readings) < 80
    assert site.load.power_kw(900, 900 * 19).tolist() == [6] * 16 + [0] * 2
