"""What caps leave to the plans, and to the fallbacks."""

from wattfare.optimization.situation import Reservation
from wattfare.schedule import Schedule, envelope
from wattfare.site.wiring import CapScope, cap_key
from wattfare_services.state.site import NEVER_S, Cap, SiteState


def caps_within(site_state: SiteState, until_s: int) -> list[Cap]:
    """The caps that hold at any time from now until then."""
    caps = (cap for cap in site_state.caps.values() if cap.scope in site_state.cap_scopes)
    return [c for c in caps if max(c.start_s, site_state.now_s) < min(c.end_s, until_s)]


def reserve_for_caps(site_state: SiteState) -> list[Reservation]:
    """Take so much off each scope's limit that its lowest cap of each moment is left."""
    now_s = site_state.now_s
    ceiling_kw = site_state.site.cap_ceiling_kw
    taken: dict[CapScope, list[Schedule]] = {key: [[(now_s, 0.0)]] for key in site_state.cap_scopes}
    for cap in caps_within(site_state, NEVER_S):
        ending = [(cap.end_s, 0.0)] * (cap.end_s < NEVER_S)
        taken[cap.scope].append([(cap.start_s, max(ceiling_kw - cap.limit_kw, 0.0)), *ending])
    return [Reservation(cap_key(scope), envelope(each, now_s)) for scope, each in taken.items()]


def lowest_caps_kw(site_state: SiteState, until_s: int) -> dict[CapScope, float]:
    """The lowest cap of each scope that has any from now until then."""
    caps = sorted(caps_within(site_state, until_s), key=lambda cap: -cap.limit_kw)
    return {cap.scope: cap.limit_kw for cap in caps}
