import json
import zlib
from contextlib import closing

import pytest

from tests.compatibility.shapes import FOLDER, todays_shapes
from tests.support.garage import Garage
from wattfare import InputError
from wattfare_schemas.codec import UnreadableRecord, decode_record
from wattfare_services.runtime.journal.follower import Follower
from wattfare_services.runtime.sqlite.database import open_database


def test_the_shape_of_stored_state_changes_only_with_its_version():
    """If this fails, add a migration, and then run `python -m tests.compatibility.shapes`."""
    for name, text in todays_shapes().items():
        assert text == (FOLDER / name).read_text(), name


def own_objects(value):
    """The objects of a checkpoint that are neither events, settings nor tables keyed by an id."""
    if isinstance(value, dict) and not value.keys() & {"version", "offer_revision"}:
        if any(key.endswith(("_s", "_wh", "_kw", "_mwh")) for key in value):
            yield value
        for inner in value.values():
            yield from own_objects(inner)


@pytest.mark.parametrize("service", ["pricing", "forecaster", "billing"])
def test_a_checkpoint_with_any_field_missing_or_renamed_is_refused(service):
    site = Garage("08:45", "lookahead")
    site.come("1", 5, "12:00")
    site.run("09:15", 15)
    follower = site.runtime.followers[service]
    document = json.loads(zlib.decompress(follower.checkpoint().data))

    def load():
        return Follower(follower.handler, 0, zlib.compress(json.dumps(document).encode()))

    objects = list(own_objects(document["sites"]))
    assert len(objects) > 10
    for each in objects:
        for key in list(each):
            value = each.pop(key)
            with pytest.raises(UnreadableRecord, match=f"{key}: Field required"):
                load()
            each[key] = value
        each["renamed"] = 1
        with pytest.raises(UnreadableRecord, match="renamed: there is no such field"):
            load()
        del each["renamed"]
    assert load().checkpoint().data == follower.checkpoint().data


def test_a_journal_record_with_an_unknown_field_is_refused():
    with pytest.raises(UnreadableRecord, match="owner"):
        decode_record(b'{"type":"claim","version":1,"service":"a","worker":"b","owner":"c"}')


def test_a_database_with_a_renamed_column_is_refused(tmp_path):
    with closing(open_database(tmp_path / "web.db")) as database:
        database.execute("ALTER TABLE claims RENAME phone TO cookie")
    with pytest.raises(
        InputError, match=r"web\.db is damaged: it has an unknown or missing column, claims\."
    ):
        open_database(tmp_path / "web.db")
