"""The migration of checkpoints to version 13, in which chargers say what they hold."""

from typing import Any

Document = dict[str, Any]
_NEVER_S = 2**62


def to_version_13(state: Document, own: Document, service: str) -> None:
    """Start with no charger that has said so, and no recent readings of the building."""
    state |= {"removed": {}, "other_chargers": []}
    for charger in state["chargers"].values():
        charger |= {"reports_limits": False, "holds_nothing": False, "successor_ids": []}
    for session in (*state["open_sessions"].values(), *state["ended_sessions"].values()):
        session |= {"phase_share": 1.0, "by_pin": False}
    for meter in state["meters"].values():
        meter["belief"] = {"recent": [], "heard_s": 0, "still": None, "doubt": None}
    if service == "pricing":
        _pricing_to_13(own, state["open_sessions"])
        # Its chargers must learn at once that they share a limit.
        site = state["site"]
        has_limits = any(map(site.get, ("limit_kw", "limit_a", "circuits"))) or state["cap_scopes"]
        own["needs_plan"] |= bool(has_limits and state["is_live"])
    elif service == "billing":
        for session in own["unbilled"].values():
            session |= {"phase_share": 1.0, "by_pin": False}
        for alert in own["alerts"]["alerts"].values():
            alert["of_server"] = False


def _pricing_to_13(own: Document, sessions: Document) -> None:
    del own["cars_by_phase_kw"]
    own |= {"grid": None, "overdraws": {}, "answer_due_s": _NEVER_S}
    for key, control in own["sessions"].items():
        draw = control["draw"]
        excess = [draw.pop("excess_wh"), draw.pop("excess_readings"), 0]
        control |= {"phase_share": 1.0, "steady": None, "excess": excess}
        draw["counts_finely"] = False
        if draw.pop("ignores_limit"):
            read_s = sessions[key]["occupancy"]["stretch"]["read_s"]
            own["overdraws"][sessions[key]["charger_id"]] = [key, read_s]
    for sent in own["setpoints"].values():
        control = own["sessions"].get(sent["session_id"])
        sent["planned"] = control["schedule"] if control else sent["schedule"][:-1]
        sent |= dict.fromkeys(("shares_limit", "is_held_back", "needs_watching"), False)
        sent["lowered_s"] = sent["schedule"][0][0] if sent["schedule"] else 0
        problem = sent.pop("problem")
        is_answer = problem == "schedule-rejected"
        sent["connection_problem"] = None if is_answer else problem
        sent |= {"answer_problem": problem if is_answer else None, "has_new_chance": False}
        sent |= dict.fromkeys(("held", "next_car", "answer_due_s"))
