"""Runs the scenario that a seed stands for."""

import random

from tests.runtime.faults import loop
from tests.runtime.faults.broker import Broker
from tests.runtime.faults.changes import with_changes
from tests.runtime.faults.cluster import Cluster
from tests.runtime.faults.mishaps import with_mishaps
from tests.runtime.faults.outside import Outside
from tests.runtime.faults.scenarios import START_S, live, release, replayed
from tests.runtime.faults.signals import with_signals

SCENARIOS = (live, live, with_mishaps, replayed, with_changes, with_signals)


async def _simulate(seed):
    rng = random.Random(seed)
    broker = Broker(rng, START_S, partitions=rng.randint(1, 2))
    broker.trims_early = rng.random() < 0.3
    scenario = SCENARIOS[seed % len(SCENARIOS)]
    outside = Outside(broker)
    cluster = Cluster(broker, release) if scenario in (live, with_changes) else Cluster(broker)
    try:
        await scenario(cluster, outside)
    finally:
        await cluster.stop(gently=False)
        if cluster.errors:
            raise cluster.errors[0]
    return cluster


def simulate(seed):
    return loop.run_seed(_simulate, seed, "simulate")
