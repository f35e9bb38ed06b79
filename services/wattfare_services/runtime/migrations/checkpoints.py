"""Migrations of a service's checkpoint.

Each one edits the parsed JSON of one version into the next. It must not use today's classes, since
those will change again. To change stored state, add a function here and list it in `MIGRATIONS`.
"""

import base64
import struct
import zlib
from collections.abc import Callable
from datetime import datetime
from itertools import accumulate
from statistics import median_low
from typing import Any

from wattfare_services.runtime.migrations.budgets import to_version_13
from wattfare_services.runtime.migrations.ledgers import to_version_12

Document = dict[str, Any]
_NO_FEES = ("0", "0", 900, "0", False)


def _rename(node: Document, **new_names: str) -> None:
    for old, new in new_names.items():
        node[new] = node.pop(old)


def _to_version_2(state: Document, own: Document, service: str) -> None:
    """Give fields plain names, sessions a phase, and chargers their connection status."""
    _site_state_to_2(state)
    lift = {"pricing": _pricing_to_2, "forecaster": _forecaster_to_2, "billing": _billing_to_2}
    lift[service](own, state["chargers"])


def _site_state_to_2(state: Document) -> None:
    _rename(state, live="is_live", inputs="input_count", outlets="chargers", early="early_events")
    _rename(state, present="open_sessions", ended="ended_sessions", tidied_s="pruned_s")
    _rename(state, next_due_s="next_deadline_s", load_from_s="load_kept_from_s")
    for charger in state["chargers"].values():
        _rename(charger, register_mwh="final_register_mwh")
        charger["connection"] = "online"
    for session in (*state["open_sessions"].values(), *state["ended_sessions"].values()):
        _session_to_2(session)
    for early in state["early_events"].values():
        _rename(early, due_s="deadline_s")
    for meter in state["meters"].values():
        _rename(meter, past="history", heard_s="last_reading_s")
        if meter["register"]:
            _rename(meter["register"], suspect="rejected_reading")
    # Version 1 left the margin out while it planned for a replay's ideal cars.
    cars = state["site"]["replay"]["cars"]
    if not (state["is_live"] or cars["draw_share"] < 1 or cars["most_kw"] or cars["taper_share"]):
        state["site"]["control"]["margin_s"] = 0


def _session_to_2(session: Document) -> None:
    _rename(session, due_s="deadline_s", defaulted="is_default_choice", forget_s="keep_until_s")
    _rename(session, stated_energy="has_stated_energy", stated_departure="has_stated_departure")
    _rename(session["register"], suspect="rejected_reading")
    # Each of these was true only if those before it were.
    reached = session.pop("offered"), session["choice"], session["ended_s"], session.pop("departed")
    phases = ("awaiting-request", "awaiting-choice", "chosen", "ended", "final")
    session["phase"] = phases[sum(map(bool, reached))]


def _pricing_to_2(state: Document, chargers: Document) -> None:
    _rename(state, charges="sessions", links="setpoints", is_stale="needs_plan")
    _rename(state, alerted="open_alerts", choices="choice_counts")
    for control in state["sessions"].values():
        _rename(control, offered="offer", planned_as="plan_key", alerted="open_alerts")
        _rename(control["draw"], disobeys="ignores_limit", open_s="allowed_s")
    for key, sent in state["setpoints"].items():
        _rename(sent, answers="acknowledges", older="earlier", trouble="problem")
        periods = [period for period in sent.pop("periods") if period[0] < sent["expires_s"]]
        sent["schedule"] = [*periods, [sent["expires_s"], sent["fallback_kw"]]]
        if key in chargers and sent["problem"] in ("offline", "faulted"):
            chargers[key]["connection"] = sent["problem"]


def _forecaster_to_2(state: Document, chargers: Document) -> None:
    _rename(state, open="pending", latest="load_forecast", latest_peak="peak_forecast")
    _rename(state, building_s="building_forecast_s", scored="scored_count")
    _rename(state, online="online_model", peak="peak_model", trained="trained_model")
    for key in state.pop("broken_chargers"):
        if chargers[key]["in_service"]:
            chargers[key]["connection"] = "offline"
    if model := state["peak_model"]:
        _rename(model, live="today", past="history", answered="counted_sessions")
        _rename(model, claimed="open_forecasts", scored="scored_count", under="under_counts")
        _rename(model["demand"], kinds="day_types", answers="choice_weights")
        _rename(model["demand"], came="arrivals", expected="expected_arrivals")
        for day_type in model["demand"]["day_types"]:
            for peaks in day_type["charges"].values():
                _rename(peaks, least="minimum")


def _billing_to_2(state: Document, _chargers: Document) -> None:
    _rename(state, terms="offers", tidied_s="pruned_s")
    for session in state["unbilled"].values():
        _session_to_2(session)


def _sessions(state: Document, own: Document) -> list[Document]:
    """All the sessions of a site, from version 2 on. Billing has copies of the unbilled ones."""
    lists = state["open_sessions"], state["ended_sessions"], own.get("unbilled", {})
    return [session for each in lists for session in each.values()]


def _to_version_3(state: Document, own: Document, service: str) -> None:
    """Add what disputes, wrong ratings and wrong clocks need."""
    sessions = _sessions(state, own)
    state["clock"] = {"jumps": _jumps_to_3(state), "shift": None}
    if service == "billing":
        for offer in own["offers"].values():
            offer["disputed_wh"] = 0
    for charger in state["chargers"].values():
        charger["shown_kw"] = 0.0
    for session in sessions:
        session |= {"clock_behind_s": 0, "default_menu": None}
    for owner in (*sessions, *state["meters"].values()):
        if register := owner["register"]:
            register |= {"skipped_mwh": 0, "stop_mwh": None}
            register["steady"] = {"shown_kw": 0.0, "readings": []}


def _jumps_to_3(state: Document) -> list[list[int]]:
    """Guess the jump of a site that a wrong clock has left far ahead of its last session."""
    last_s = max([state["opened_s"], *(c["last_start_s"] for c in state["chargers"].values())])
    is_far_ahead = state["is_live"] and state["now_s"] > last_s + 62 * 86_400
    return [[last_s, state["now_s"] - 3_600]] if is_far_ahead else []


def _to_version_4(state: Document, own: Document, service: str) -> None:
    """Add the learnt choices, each car's own power, and what undoes a clock's step back."""
    state["clock"]["set_back"] = None
    for session in _sessions(state, own):
        session |= {"is_answered": False, "car_kw": None}
    if service == "forecaster":
        own["choices"] = None
    elif service == "pricing":
        own |= {"choice_forecast": None, "habits": {}}


def _to_version_5(state: Document, own: Document, service: str) -> None:
    """Let a session have several requests, offers and choices, and add groups and fees."""
    state |= {"recent_stays": {"stays": []}, "free_used_wh": {}}
    for early in state["early_events"].values():
        early["requests"] = []
    for session in _sessions(state, own):
        _session_to_5(session, state["site"]["pricing"]["offer_life_s"])
    if service == "pricing":
        _pricing_to_5(own)
    elif service == "billing":
        _billing_to_5(own)


def _session_to_5(session: Document, offer_life_s: int) -> None:
    moved = ("energy_wh", "departure_s", "deadline_s", "default_choice")
    request = {k: session.pop(k) for k in (*moved, "has_stated_energy", "has_stated_departure")}
    has_offer = session["phase"] != "awaiting-request"
    request |= {"revision": 1, "offered_s": (request["deadline_s"] - offer_life_s) * has_offer}
    request |= {"stamp_s": 0.0, "group": None, "allowance_wh": 0, "stops_at_energy": False}
    common = {"revision": 1, "stamp_s": 0.0, "stops_at_energy": False}
    common["chosen_wh"] = session.pop("chosen_wh")
    first = common | {
        "choice": session.pop("choice"),
        "is_default": session.pop("is_default_choice"),
    }
    first |= {"start_s": session["register"]["started_s"], "start_mwh": 0}
    switch = common | {"choice": "regular", "is_default": False}
    switch |= {"start_s": session.pop("switched_s"), "start_mwh": session.pop("switched_mwh")}
    session |= {"request": request, "change": None, "past_requests": [], "free_wh": 0}
    session["agreements"] = [each for each in (first, switch) if each["choice"] and each["start_s"]]


def _pricing_to_5(state: Document) -> None:
    state["change_counts"] = {}
    for control in state["sessions"].values():
        # Pricing kept no prices. At zero, they set no floor under those of a change.
        added = {"scheduled_per_kwh": "0", "regular_per_kwh": "0", "fees": _NO_FEES, "reserved": []}
        offer = control.pop("offer")
        control |= {"offers": {"1": offer | added} if offer else {}, "unused_wh": 0.0}


def _billing_to_5(state: Document) -> None:
    _rename(state, offers="sessions")
    state["outdated_costs"] = []
    for account in state["sessions"].values():
        offer = {k: account.pop(k) for k in ("scheduled_per_kwh", "regular_per_kwh", "offered_wh")}
        account["offers"] = {"1": offer | {"fees": _NO_FEES}}
        account["sales"] = [min(account["revision"], 1), 0, account.pop("amount"), "0", "0"]
        account |= {"group": "", "idle": None, "cost_revision": 0, "cost_summary": ""}
    for cycle in state["accounts"]:
        cycle["sales"] = {"": [cycle.pop("sessions"), 0, cycle.pop("revenue"), "0", "0"]}


def _to_version_6(state: Document, own: Document, service: str) -> None:
    """Add the alerts, the unmanaged load, and what holds a closed session's charger at zero."""
    for session in _sessions(state, own):
        session["heard_s"] = session["register"]["read_s"]
    for charger in (*state["chargers"].values(), *own.get("setpoints", {}).values()):
        charger["closed_session_id"] = None
    for control in own["sessions"].values() if service == "pricing" else ():
        control["draw"]["is_still"] = False
    if service == "billing":
        # All the load that is still held is published once, and counts as unmanaged.
        is_loaded = state["is_live"] and state["load"]["start_s"]
        own["unpublished_s"] = [state["load"]["start_s"], state["now_s"]] if is_loaded else None
        own["unmanaged"] = {key: state[key] for key in ("load", "past_peaks")}
        own["unmanaged"] |= {"sessions": {}, "since_s": state["now_s"]}
        for account in own["sessions"].values():
            account["is_full"] = False
        own["alerts"] = {"alerts": {}, "changed": [], "promised_wh": {}}
        own["alerts"] |= {"check_s": 0, "opened_count": 0}


def _to_version_7(state: Document, own: Document, service: str) -> None:
    """Add what partial plans, top-ups and the forecast of stays need."""
    if service == "forecaster":
        own["planned"] = _plan_to_7(own.pop("plan"))
        # Twenty-one zeros, as arrays are stored.
        nothing = {"counts": base64.b64encode(zlib.compress(bytes(8 * 21))).decode()}
        own["stay_model"] = {"stated": nothing, "default": nothing, "sessions": 0}
        own["stay_model"] |= {"drivers": {}, "new_hazards": {}, "has_news": False, "history_s": 0}
        own["stay_model"]["open_sessions"] = list(state["open_sessions"])
    elif service == "pricing":
        forecast = own.pop("forecast")
        own |= {"load_forecast": None, "peak_forecast": None, "stay_forecast": None}
        if forecast:
            own["load_forecast" if forecast["type"] == "forecast" else "peak_forecast"] = forecast
        own |= {"partial_s": 0, "unlisted_s": None, "hazards": {}}
        for control in own["sessions"].values():
            control |= {"needs_plan": False, "is_released": False}
            for offer in control["offers"].values():
                offer["top_up_wh"] = 0


def _plan_to_7(plan: Document | None) -> list[list[float]]:
    """Turn a plan's steps into a schedule."""
    if not (plan and plan["steps"]):
        return [[0, 0.0]]
    steps = plan["steps"]
    schedule = [[int(datetime.fromisoformat(s["start"]).timestamp()), s["power_kw"]] for s in steps]
    return [*schedule, [schedule[-1][0] + steps[-1]["duration_s"], 0.0]]


def _to_version_8(state: Document, own: Document, service: str) -> None:
    """Add market prices, caps, past tariffs, and the phases of the building's meter."""
    state["prices"] = {"start_s": 0, "values": base64.b64encode(zlib.compress(b"")).decode()}
    state |= {"past_tariffs": [], "lacks_price": False, "caps": {}, "is_capped": False}
    for meter in state["meters"].values():
        meter["phases_kw"] = None
    if service == "billing":
        own["limit_reports"] = {}
    elif service == "pricing":
        phases = dict.fromkeys(("cars_by_phase_kw", "planned_phases_kw"), (0.0, 0.0, 0.0))
        own |= {**phases, "building_planned_s": 0}


def _to_version_9(state: Document, own: Document, service: str) -> None:
    """Add a car's least power, caps on some chargers, and the driver in a receipt's summary."""
    for session in _sessions(state, own):
        session["car_min_kw"] = None
    accounts = own["sessions"] if service == "billing" else {}
    for key, session in state["ended_sessions"].items():
        if session["driver_id"] and accounts.get(key, {}).get("summary"):
            accounts[key]["summary"] += f" by {session['driver_id']}"
    for cap in state["caps"].values():
        cap["scope"] = []
    state["cap_scopes"] = [[]] if state.pop("is_capped") else []


def _to_version_10(state: Document, own: Document, service: str) -> None:
    """Add the count that follows a session with no final register."""
    for session in _sessions(state, own):
        session["next_count"] = None


def _to_version_11(state: Document, own: Document, service: str) -> None:
    """Give pricing and the forecaster the site's past stays, from which they expect each car."""
    rating_kw = median_low(charger["rating_kw"] for charger in state["chargers"].values())
    # Version 10 kept neither the driver, the day nor the charger of a stay.
    stays = [
        [None, round(minute / 60, 2), True, rating_kw, stay_s, energy_wh, None, None, None]
        for minute, stay_s, energy_wh in state.pop("recent_stays")["stays"]
        if stay_s > 0
    ]
    _add_stated_stays(stays, _staying_shares(own))
    for session in _sessions(state, own):
        _session_to_11(session)
    lift = {"pricing": _pricing_to_11, "forecaster": _forecaster_to_11, "billing": _billing_to_11}
    lift[service](own, state, {"site": stays, "drivers": {}})


def _staying_shares(state: Document) -> list[float]:
    """The share of drivers who were still there at even steps of their stated stay."""
    if "stay_model" not in state:
        return list((state.get("stay_forecast") or {}).get("stated", ()))
    packed = zlib.decompress(base64.b64decode(state["stay_model"]["stated"]["counts"]))
    # Version 10 counted ten more drivers, who stayed as long as they said.
    later = list(accumulate(reversed(struct.unpack("<21d", packed)), initial=10))[:0:-1]
    return [count / later[0] for count in later]


def _add_stated_stays(stays: list[list[Any]], staying: list[float]) -> None:
    """Give past stays stated lengths, by which drivers leave as early as had been learnt."""
    for at, stay in enumerate(stays if staying and staying[-1] < 1 else ()):
        # The golden ratio spreads the early leavers evenly over any run of stays.
        steps = sum(share > at * 0.618034 % 1 for share in staying)
        share = 1.0 if steps == len(staying) else (steps - 0.5) / (len(staying) - 1)
        stay[7] = round(stay[4] / share)


def _requests(session: Document) -> list[Document]:
    """All the requests of a session, from version 5 on."""
    return [session["request"], *session["past_requests"], *filter(None, [session["change"]])]


def _session_to_11(session: Document) -> None:
    session["highest_kw"] = 0.0
    for request in _requests(session):
        request["leave_price"] = "regular"
    for agreement in session["agreements"]:
        agreement["declines_rest"] = agreement["stops_at_energy"] and not agreement["is_default"]


def _add_departures(offers: Document, session: Document | None) -> None:
    """Give each offer the departure of its request, which up to version 10 always had one."""
    requests = _requests(session) if session else []
    by_revision = {str(each["revision"]): each["departure_s"] for each in requests}
    for revision, offer in offers.items():
        offer["departure_s"] = by_revision.get(revision, 0)


def _pricing_to_11(state: Document, site_state: Document, memory: Document) -> None:
    del state["stay_forecast"], state["hazards"]
    state["stays"] = memory
    for key, control in state["sessions"].items():
        del control["unused_wh"]
        control["prospect"] = None
        control["draw"] |= {"highest_kw": 0.0, "drops": 0, "has_dropped": False}
        _add_departures(control["offers"], site_state["open_sessions"].get(key))


def _forecaster_to_11(state: Document, site_state: Document, memory: Document) -> None:
    # The limits of the open sessions were not kept, so each counts as having wanted more.
    sums = dict.fromkeys(("allowed_wh", "drawn_wh", "allowed_s", "last_allowed_kw", "tried_kw"), 0)
    appetite = {"limits": [], "has_stopped": False, "was_held_back": False, **sums}
    state["stay_model"] = {
        "memory": memory,
        "sessions": len(memory["site"]),
        "unpublished": [],
        "has_news": False,
        "open_sessions": dict.fromkeys(site_state["open_sessions"], appetite),
        "cut_short": [],
        "is_reported": False,
        "history_s": state["stay_model"]["history_s"],
    }
    if model := state["peak_model"]:
        model["demand"]["doubt"] = 0.0
        # Version 10 counted a car only from its request on.
        for key, session in site_state["open_sessions"].items():
            if session["phase"] == "awaiting-request":
                now_s = site_state["now_s"]
                model["today"]["stays"][key] = [now_s, now_s, 0.0, session["rating_kw"], ""]


def _billing_to_11(state: Document, site_state: Document, _memory: Document) -> None:
    sessions = site_state["open_sessions"] | site_state["ended_sessions"] | state["unbilled"]
    for key, account in state["sessions"].items():
        _add_departures(account["offers"], sessions.get(key))
    state["alerts"]["promised_by_s"] = {}


# The first one lifts version 1. Each is given a site's state, its service's own, and that name.
MIGRATIONS: tuple[Callable[[Document, Document, str], None], ...] = (
    _to_version_2,
    _to_version_3,
    _to_version_4,
    _to_version_5,
    _to_version_6,
    _to_version_7,
    _to_version_8,
    _to_version_9,
    _to_version_10,
    _to_version_11,
    to_version_12,
    to_version_13,
)


def migrate(checkpoint: Document, service: str) -> None:
    """Lift a service's checkpoint from its own version to the newest."""
    version = checkpoint["version"]
    if version == 1:
        _rename(checkpoint, sources="source_offsets", closing="closing_sites")
    for site in (*checkpoint["sites"].values(), *checkpoint["closing_sites"]):
        if version == 1:
            _rename(site, since="opened_offset", roster="site_state", state="service_state")
            _rename(site, closed_at="closed_offset", held="step_records")
        for lift in MIGRATIONS[version - 1 :]:
            lift(site["site_state"], site["service_state"], service)
