"""python -m tests.runtime.faults FIRST COUNT [wires]"""

import gc
import sys
from collections import Counter

from joblib import Parallel, delayed

from tests.runtime.faults.run import simulate
from tests.runtime.faults.wires import scenario


def outcome_of(simulation, seed, is_alone):
    """A seed's faults, or why it fails. One that is run alone fails with its traceback."""
    if not gc.get_freeze_count():
        # Python's default collector takes a third of the time.
        gc.freeze()
        gc.set_threshold(50_000, 20, 100)
    try:
        return simulation(seed).faults
    except AssertionError as error:
        if is_alone:
            raise
        return str(error)


first, count = map(int, sys.argv[1:3])
chosen = scenario.simulate if sys.argv[3:] == ["wires"] else simulate
faults, failed = Counter(), 0
runs = Parallel(n_jobs=-1 if count > 1 else 1, return_as="generator")
outcomes = runs(delayed(outcome_of)(chosen, s, count == 1) for s in range(first, first + count))
for done, each in enumerate(outcomes, 1):
    if isinstance(each, str):
        failed += 1
        print(each, flush=True)
    else:
        faults += each
    if done % 500 == 0 or done == count:
        print(f"{done - failed} of {done} seeds passed, with {dict(+faults)}", flush=True)
sys.exit(bool(failed))
