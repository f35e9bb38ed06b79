"""A whole quote against the paper's search in cvxpy, on the same cases and in the same run."""

import statistics
import time
from dataclasses import replace

import numpy as np

from benchmarks.measure import machine
from wattfare import CONTROLLERS, Car, Site, Situation
from wattfare.optimization.situation import Outlook, PeakOutlook

NINE_S = 1_694_016_000  # 09:00 on 6 September 2023 in Los Angeles
# Levels around the running peak, so that every piece of lookahead's terms is in use.
_LEVELS = np.linspace(1.7, 3.2, 7)
PAPER = Site().changed(pricing={"search": "paper"})


def busy_case(cars: int, seed: int) -> tuple[Situation, Car]:
    """`cars` counts the newcomer. The running peak is low, so that every branch needs a solve."""
    random = np.random.default_rng(seed)

    def car(name: str) -> Car:
        steps = int(random.integers(8, 41))
        energy_kwh = float(random.uniform(0.2, 0.8)) * 6.6 * steps / 4
        return Car(name, energy_kwh, NINE_S + steps * 900, scheduled=random.random() < 0.6)

    present = tuple(car(f"car{number}") for number in range(cars - 1))
    levels_kw = tuple((_LEVELS * cars).tolist())
    peak = PeakOutlook(levels_kw[1], levels_kw, tuple(0.7 * kw for kw in levels_kw))
    outlook = Outlook(NINE_S, cars * np.sin(np.linspace(0, np.pi, 64)) / 2, {"demand": peak})
    return Situation(Site(), NINE_S, present, {"demand": 1.5 * cars}, outlook=outlook), car("new")


def quote_s(situation: Situation, newcomer: Car, repeats: int, name: str = "benchmark") -> float:
    took_s = []
    for _ in range(repeats):
        began_s = time.perf_counter()
        CONTROLLERS[name].quote(situation, newcomer)
        took_s.append(time.perf_counter() - began_s)
    return statistics.median(took_s)


def main() -> None:
    print(machine())
    situation, newcomer = busy_case(8, 0)
    quote_s(replace(situation, site=PAPER), newcomer, 1)
    for cars, seeds in ((8, 20), (50, 10), (200, 5), (500, 5), (1000, 5)):
        fast_s = []
        ahead_s = []
        paper_s = []
        for seed in range(seeds):
            situation, newcomer = busy_case(cars, seed)
            fast_s.append(quote_s(situation, newcomer, 9))
            ahead_s.append(quote_s(situation, newcomer, 9, "lookahead"))
            if cars <= 200:
                paper_s.append(quote_s(replace(situation, site=PAPER), newcomer, 1))
        fast_ms = statistics.mean(fast_s) * 1000
        line = f"{cars:5} cars: {fast_ms:6.2f} ms, {fast_ms / cars * 1000:4.0f} us a car"
        ahead_ms = statistics.mean(ahead_s) * 1000
        line += f"; lookahead {ahead_ms:.2f} ms"
        if paper_s:
            paper_ms = statistics.mean(paper_s) * 1000
            line += (
                f"; the paper's search {paper_ms:.0f} ms, {paper_ms / fast_ms:.0f} and "
                f"{paper_ms / ahead_ms:.0f} times as long"
            )
        print(line, flush=True)


if __name__ == "__main__":
    main()
