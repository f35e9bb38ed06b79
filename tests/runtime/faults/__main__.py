"""python -m tests.runtime.faults FIRST COUNT [wires]"""

import sys
from collections import Counter

from joblib import Parallel, delayed

from tests.runtime.faults.run import simulate
from tests.runtime.faults.wires import scenario


def faults_of(simulation, seed):
    return simulation(seed).faults


first, count = map(int, sys.argv[1:3])
chosen = scenario.simulate if sys.argv[3:] == ["wires"] else simulate
faults = Counter()
runs = Parallel(n_jobs=-1 if count > 1 else 1, return_as="generator")
for done, each in enumerate(
    runs(delayed(faults_of)(chosen, s) for s in range(first, first + count)), 1
):
    faults += each
    if done % 500 == 0 or done == count:
        print(f"{done} seeds passed, with {dict(+faults)}", flush=True)
