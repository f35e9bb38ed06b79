"""The migration of a checkpoint from version 11 to 12, in which each meter has a ledger.

Version 11 kept each session's total, and few of its readings. Those readings, and any that the
total implies, become the ledger's observations.
"""

import base64
import zlib
from itertools import pairwise
from typing import Any

from wattfare_schemas.migrations import rename_site_keys

Document = dict[str, Any]
_NO_LOAD = {"start_s": 0, "energy_mwh": base64.b64encode(zlib.compress(b"")).decode()}
_WEEK_S = 7 * 86_400
_ROLL_OVERS_WH = sorted([*(10**power for power in range(4, 11)), 2**16, 2**24, 2**31, 2**32])


def to_version_12(state: Document, own: Document, service: str) -> None:
    """Give each meter a ledger, and each session its offers."""
    rename_site_keys(state["site"])
    sessions = state["ended_sessions"] | state["open_sessions"]
    unbilled = own["unbilled"] if service == "billing" else {}
    for session in (*sessions.values(), *unbilled.values()):
        # Version 11 may have forgotten the sessions that followed one that is so old.
        is_old = (session["ended_s"] or state["now_s"]) < state["now_s"] - _WEEK_S
        _session_to_12(session, is_old=is_old)
    state |= {"unassigned": _NO_LOAD, "unmetered": _NO_LOAD, "charger_meters": {}}
    by_charger: dict[str, list[Document]] = {key: [] for key in state["chargers"]}
    for session in sessions.values():
        by_charger.setdefault(session["charger_id"], []).append(session)
    for key, on_charger in by_charger.items():
        state["charger_meters"][key] = _charger_meter(state["chargers"].get(key), on_charger)
    for early in state["early_events"].values():
        kinds = ("requests", "choices", "readings", "departures")
        early["events"] = [event for kind in kinds for event in early.pop(kind)]
    for building in state["meters"].values():
        _building_to_12(building)
    if service == "pricing":
        _pricing_to_12(own, sessions)
    elif service == "billing":
        _billing_to_12(own, state, sessions)


def _occupancy(key: str | None, time_s: int, rating_kw: float, count: int | None) -> Document:
    """An occupancy that holds nothing but a first count."""
    left_s = time_s if key is None else None
    stretch: Document = {"read_s": time_s, "rose_s": time_s, "count_mwh": None, "ended_s": left_s}
    stretch |= {"own": [], "own_mwh": 0, "later": [], "estimated": [], "doubtful_mwh": 0}
    stretch |= {"last": None if count is None else [time_s, count, "start", None]}
    stretch |= {"is_final": key is None, "is_open_ended": False}
    stretch["steady"] = {"shown_kw": 0.0, "readings": []}
    found = {"session_id": key, "started_s": time_s, "rating_kw": rating_kw}
    found |= {"start_mwh": count, "left_s": left_s, "write_off_mwh": 0}
    nothing = dict.fromkeys(("stop_mwh", "drawn_since_s", "settlement"))
    rest = {"readings": [], "thin_at": 0, "shares": [0] * 6, "is_sealed": False}
    return {**found, **nothing, **rest, "stretch": stretch}


def _known_totals(session: Document) -> list[tuple[int, int]]:
    """The times at which a session's energy is known, each with that energy."""
    register = session["register"]
    total = register["total_mwh"]
    known = [(register["rose_s"], total)]
    for start_s, start, end_s, end in filter(None, [*register["gaps"], register["last_rise"]]):
        known += [(start_s, start), (end_s, end)]
    later = (each for each in session["agreements"][1:] if each["start_mwh"] is not None)
    known += [(each["start_s"], each["start_mwh"]) for each in later]
    has_start = register["start_baseline_mwh"] is not None
    totals = [(register["started_s"] if has_start else register["first_read_s"] or 0, 0)]
    totals[0] = max(totals[0], (register["started_s"], 0))
    for time_s, mwh in sorted(known):
        if totals[-1][0] < time_s < register["read_s"] and totals[-1][1] <= mwh <= total:
            totals.append((time_s, mwh))
    return [*totals, (max(register["read_s"], totals[-1][0]), total)]


def _disputed_mwh(session: Document) -> int:
    """A session's disputed energy, as version 11 worked it out."""
    register = session["register"]
    disputed: int = register["skipped_mwh"]
    if register["rejected_reading"] and register["baselines_mwh"]:
        time_s, shown = register["rejected_reading"]
        count = register["baselines_mwh"][0] + register["total_mwh"]
        max_kw = max(session["rating_kw"], register["steady"]["shown_kw"])
        duration_s = time_s - register["read_s"]
        max_mwh = max_kw * 1.15 * (duration_s + 20) / 0.0036
        rests = (top_wh * 1000 - count for top_wh in _ROLL_OVERS_WH)
        if shown > register["baselines_mwh"][0] or shown >= count:
            disputed += max(shown - count, 0)
        elif 0 < shown <= max_mwh:
            disputed += shown + next((rest for rest in rests if 0 <= rest <= max_mwh), 0)
        else:
            disputed += round(max_kw * duration_s / 0.0036)
    unread: int = session["next_count"][1] - register["total_mwh"] if session["next_count"] else 0
    return max(disputed, unread)


def _take_out_added_mwh(session: Document) -> int:
    """Set a final session's register back to its last rise, and return what was added to that.

    Version 11 put the operator's total, or one that a wrong clock hid, in place of the metered one.
    """
    register = session["register"]
    count = next(iter(register["baselines_mwh"]), 0) + register["total_mwh"]
    _, _, rose_s, metered = register["last_rise"] or (0, 0, register["started_s"], 0)
    added: int = register["total_mwh"] - metered
    if session["phase"] != "final" or register["stop_mwh"] == count or added <= 0:
        return 0
    register |= {"total_mwh": metered, "rose_s": rose_s}
    if register["stop_mwh"] is None:
        register["read_s"] = rose_s
    return added


def _add_settlement(occupancy: Document, added: int) -> None:
    """Put back what was added to a session's metered energy, as the operator's word."""
    total = occupancy["stretch"]["own_mwh"] + added
    is_guess = occupancy["stop_mwh"] is None
    occupancy["settlement"] = [total, 0, 0, added, is_guess]
    occupancy["shares"] = [total, 0, 0, added, 0, 0]
    occupancy["stretch"]["is_final"] = not is_guess


def _date_accepted(occupancy: Document, following: Document) -> None:
    """Date an accepted rise from the last count to the next start, as version 11 booked it."""
    stretch = occupancy["stretch"]
    added = occupancy["shares"][3]
    is_accepted = added and (stretch["count_mwh"] or 0) + added == following["start_mwh"]
    if is_accepted and not stretch["is_final"]:
        stretch["later"] = [[stretch["read_s"], following["started_s"], added]]
        occupancy["shares"][3] = 0


def _session_to_12(session: Document, *, is_old: bool) -> None:
    disputed = _disputed_mwh(session)
    added = 0 if disputed else _take_out_added_mwh(session)
    totals = _known_totals(session)
    register = session.pop("register")
    total = register["total_mwh"]
    baseline = next(iter(register["baselines_mwh"]), None)
    start = register["start_baseline_mwh"]
    readings = [] if baseline is None else [(time_s, baseline + mwh) for time_s, mwh in totals]
    if baseline is not None and register["skipped_mwh"]:
        # The ledger disputes a jump of that size.
        start = baseline - register["skipped_mwh"]
        readings.insert(0, (register["started_s"], start))
    if register["rejected_reading"] and register["rejected_reading"][1] != register["stop_mwh"]:
        readings.append(tuple(register["rejected_reading"]))
    max_kw = max(session["rating_kw"], register["steady"]["shown_kw"])
    occupancy = _occupancy(session["id"], register["started_s"], max_kw, start)
    count = None if baseline is None else baseline + total
    stop = register["stop_mwh"]
    is_final = session["phase"] == "final"
    # No observations give a total that was corrected, or that a wrong clock hid.
    is_set = stop is not None if added else stop is None or stop != count
    is_sealed = is_old or (is_final and not disputed and is_set)
    spans = [[a_s, b_s, b - a] for (a_s, a), (b_s, b) in pairwise(totals) if a != b]
    last = None if is_old else (stop or None) if is_sealed else count
    occupancy |= {"left_s": session.pop("ended_s"), "stop_mwh": stop, "is_sealed": is_sealed}
    occupancy["shares"] = [total, disputed, 0, 0, 0, 0]
    if not is_sealed:
        occupancy["readings"] = [[*each, "reading", None] for each in sorted(set(readings))]
    occupancy["stretch"] |= {key: register[key] for key in ("read_s", "rose_s")} | {
        "count_mwh": count,
        "own": spans,
        "own_mwh": total,
        "doubtful_mwh": disputed,
        "last": None if last is None else [register["read_s"], last, "reading", None],
        "ended_s": occupancy["left_s"],
        "is_final": is_final and not disputed,
    }
    del session["next_count"]
    if added:
        _add_settlement(occupancy, added)
    session |= {"occupancy": occupancy, "offers": {}, "is_full": False, "correction_ids": []}
    session["phase"] = "ended" if is_final else session["phase"]
    for agreement in session["agreements"]:
        del agreement["start_mwh"]


def _charger_meter(charger: Document | None, sessions: list[Document]) -> Document:
    """A charger's meter, which goes on from its last final register."""
    occupancies = sorted((each["occupancy"] for each in sessions), key=lambda o: o["started_s"])
    for pair in pairwise(occupancies):
        _date_accepted(*pair)
    rating_kw = charger["rating_kw"] if charger else occupancies[-1]["rating_kw"]
    vacancies = [_occupancy(None, 0, rating_kw, None)]
    shown_kw = 0.0
    if charger is not None:
        free_s = charger.pop("free_since_s")
        final = charger.pop("final_register_mwh")
        shown_kw = charger.pop("shown_kw")
        del charger["last_start_s"]
        if not occupancies and final is not None:
            vacancies = [_occupancy(None, free_s, rating_kw, final)]
        elif occupancies and occupancies[-1]["is_sealed"]:
            time_s = max(occupancies[-1]["left_s"], occupancies[-1]["started_s"] + 1, free_s)
            vacancies.append(_occupancy(None, time_s, rating_kw, final))
    meter = {"session_ids": [each["id"] for each in sessions], "vacancies": vacancies}
    return meter | {"unnamed": [], "thin_at": 0, "shown_kw": shown_kw}


def _building_to_12(building: Document) -> None:
    register = building.pop("register")
    meter: Document = {"session_ids": [], "vacancies": [], "unnamed": [], "thin_at": 0}
    building["meter"] = meter
    meter["shown_kw"] = register["steady"]["shown_kw"] if register else 0.0
    building["metered_from_s"] = register["started_s"] if register else 2**62
    if register:
        count = register["baselines_mwh"][0] + register["total_mwh"]
        last = [register["read_s"], count, "unnamed", building["power_kw"]]
        # Earlier readings are in the load already, and so lie before the ledger.
        vacancy = _occupancy(None, register["read_s"] - 1, 0.0, None)
        vacancy["stretch"] |= {"read_s": last[0], "rose_s": register["rose_s"], "last": last}
        meter |= {"vacancies": [vacancy], "unnamed": [last]}


def _pricing_to_12(state: Document, sessions: Document) -> None:
    for key, control in state["sessions"].items():
        sessions[key]["offers"] = control.pop("offers")
        if not control["plan_key"]:
            control["plan_key"] = None
            continue
        option, promised_wh, has_terms, *rest = control["plan_key"].split(":")
        revision, stops = rest or ("1", "False")
        terms = has_terms == "True", int(revision), stops == "True"
        control["plan_key"] = [option, int(promised_wh), *terms]


def _billing_to_12(state: Document, site_state: Document, sessions: Document) -> None:
    for key, account in state["sessions"].items():
        offers = account.pop("offers")
        for offer in offers.values():
            # Only pricing reads the other three.
            offer |= {"energy_wh": offer.pop("offered_wh"), "regular_due_s": 0}
            offer |= {"reserved": [], "top_up_wh": 0}
        is_full = account.pop("is_full")
        account["arrival_s"] = 0
        for session in filter(None, (sessions.get(key), state["unbilled"].get(key))):
            session |= {"offers": offers, "is_full": is_full}
            account["arrival_s"] = session["occupancy"]["started_s"]
        account["power_log"] = (idle := account.pop("idle")) and {
            "limits": idle["limits"],
            "faults_s": [idle["broken_s"]],
            "earlier_s": idle["earlier_s"],
            "kept_from_s": idle["counted_until_s"],
        }
        del account["summary"], account["disputed_wh"], account["cost_summary"]
        account |= dict.fromkeys(("receipt", "record"))
        account |= {"record_revision": 0, "record_s": 0}
    del state["outdated_costs"], state["alerts"]["promised_wh"], state["alerts"]["promised_by_s"]
    state["outdated_records"] = list(site_state["open_sessions"]) if site_state["is_live"] else []
    state |= {"due_outcomes": [], "outcome_counts": {}, "unassigned": {}, "unassigned_s": 0}
    state["outdated_unassigned"] = []
    unmanaged = state["unmanaged"]
    unmanaged["sessions"] = {key: each["booked"] for key, each in unmanaged["sessions"].items()}
