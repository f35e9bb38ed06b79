"""What version 10 of a checkpoint had learnt of drivers who leave before they said."""

import base64
import struct
import zlib

import pytest

from wattfare_services.runtime.migrations import checkpoints

# With that version's ten drivers who stayed, 30 of 100 left in the eleventh of twenty parts.
COUNTS = struct.pack("<21d", *[0] * 10, 30, *[0] * 9, 60)
FORECASTER = {"stay_model": {"stated": {"counts": base64.b64encode(zlib.compress(COUNTS))}}}
PRICING = {"stay_forecast": {"stated": [1.0] * 11 + [0.7] * 10}}


@pytest.mark.parametrize("state", [FORECASTER, PRICING], ids=["forecaster", "pricing"])
def test_as_many_of_the_past_stays_end_as_early(state):
    stays = [[None, 8.0, True, 6.6, 10_500, 9000, None, None, None] for _ in range(100)]
    checkpoints._add_stated_stays(stays, checkpoints._staying_shares(state))
    stated_s = [stay[7] for stay in stays]
    assert set(stated_s) == {10_500, 20_000}
    assert stated_s.count(20_000) == pytest.approx(30, abs=1)
