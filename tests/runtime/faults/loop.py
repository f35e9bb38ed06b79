"""An event loop that jumps to its next timer, so that a run takes no waiting and
repeats exactly.
"""

import asyncio
import logging
import selectors

# The workers' own timers are in the loop's seconds; the site's clock runs this much faster.
SITE_S_PER_S = 60


class _Jumping(selectors.SelectSelector):
    now_s = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "every task waits, and nothing is due"
        self.now_s += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._jumping = _Jumping()
        super().__init__(self._jumping)
        # A killed process leaves failed sends behind that nobody will ever await.
        self.set_exception_handler(lambda *_: None)

    def time(self):
        return self._jumping.now_s


def run(coroutine):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(coroutine)


async def minutes(count):
    await asyncio.sleep(count * 60 / SITE_S_PER_S)


def run_seed(simulation, seed, make_target):
    """Run one seed with no logs. If it fails, say how to run it again."""
    logging.disable(logging.CRITICAL)
    try:
        return run(simulation(seed))
    except Exception as error:
        raise AssertionError(
            f"seed {seed} fails (make {make_target} FIRST={seed} SEEDS=1): {error!r}"
        ) from error
    finally:
        logging.disable(logging.NOTSET)
