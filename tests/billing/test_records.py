"""The `session` event of each session, and the `outcome` of each command."""

import wattfare_schemas as events
from tests.support.live import Live, at


def outcome_of(said):
    (outcome,) = (each for each in said if isinstance(each, events.Outcome))
    return outcome


def test_a_session_s_record_follows_it_and_each_outcome_names_its_revision():
    site = Live()
    steps = [
        lambda: site.arrive("08:00", kwh=None, until=None, wh=1000),
        lambda: site.send(
            events.Request, "08:01", session_id="a", energy_wh=4000, departure_at=at("12:00")
        ),
        lambda: site.choose("08:02", "scheduled"),
        lambda: site.depart("12:00", 5000),
    ]
    seen = []
    for step in steps:
        outcome = outcome_of(step())
        record = site.last(events.SessionRecord, revision=outcome.session_revision)
        assert outcome.result == "done"
        seen.append((record.phase, record.open_offer_revision, record.choice, record.energy_wh))
    assert seen == [
        ("awaiting-request", None, None, 0),
        ("awaiting-choice", 1, None, 0),
        ("chosen", None, "scheduled", 0),
        ("ended", None, "scheduled", 4000),
    ]
    revisions = [each.revision for each in site.all(events.SessionRecord)]
    assert revisions == list(range(1, len(revisions) + 1))
    assert record.receipt_revision == site.last(events.Receipt).revision == 1


def test_a_reading_gives_a_new_record_and_no_outcome():
    site = Live()
    site.arrive("08:00", wh=1000)
    said = site.read("08:30", 3000)
    assert [each.energy_wh for each in said if isinstance(each, events.SessionRecord)] == [2000]
    assert not any(isinstance(each, events.Outcome) for each in said)


def test_a_repeat_is_unchanged_and_a_refusal_has_its_reason():
    site = Live()
    site.arrive("08:00")
    site.choose("08:01", "regular")
    again = outcome_of(site.choose("08:02", "regular", id="again"))
    assert (again.command_id, again.result) == ("again", "unchanged")
    late = outcome_of(site.choose("08:03", "scheduled"))
    assert (late.result, late.code) == ("refused", "choice-too-late")
    assert late.reason == site.last(events.DeadLetter).reason


def test_a_choice_that_overtakes_its_arrival_has_its_outcome_once_that_comes():
    site = Live()
    assert site.choose("08:00", "scheduled", id="early") == []
    site.choose("08:00", "scheduled", "never", id="lost")
    site.arrive("08:01")
    assert site.last(events.Outcome, command_id="early").result == "done"
    site.tick("08:30")
    assert site.last(events.Outcome, command_id="lost").code == "unknown-session"
