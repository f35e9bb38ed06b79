"""A charger that fd014fb had found to ignore its limit."""

import json
import shutil
import sqlite3
import zlib
from contextlib import closing

from tests.support import ROOT
from tests.support.runtime import InMemory
from wattfare_services.pricing.budget import Budget
from wattfare_services.runtime.journal import snapshot

PRICING = "SELECT value FROM records WHERE topic = 'checkpoints' AND part = 0"


def test_it_still_counts_at_its_rating(tmp_path):
    archive = ROOT / "tests/fixtures/fd014fb/serve-killed.tar.gz"
    shutil.unpack_archive(archive, tmp_path, filter="data")
    with closing(sqlite3.connect(tmp_path / "topics.db")) as db:
        document = json.loads(zlib.decompress(db.execute(PRICING).fetchone()[0]))
    sessions = document["sites"]["fixture"]["service_state"]["sessions"]
    sessions["stated"]["draw"]["ignores_limit"] = True
    handler = InMemory().followers["pricing"].handler
    site = snapshot.load(zlib.compress(json.dumps(document).encode()), handler).sites["fixture"]
    budget = Budget(site.service_state, site.site_state)
    assert budget.uncontrolled["2"] == [(site.site_state.now_s, 6.6)]
    assert list(site.service_state.overdraws) == ["2"]
