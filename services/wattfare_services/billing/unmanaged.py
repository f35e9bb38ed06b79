"""What a live site's load would have been, had every car charged at full power from its arrival."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import date

from wattfare.metering.load import MWH_PER_KWH, EnergySpan, Load
from wattfare.metering.stay import Stay, unmanaged_spans
from wattfare.tariffs.bill import CycleBill
from wattfare.tariffs.peaks import Peaks
from wattfare_services.state import facts
from wattfare_services.state.facts import Fact
from wattfare_services.state.restamping import restamp_load
from wattfare_services.state.retention import prune_load
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState


@dataclass(slots=True)
class UnmanagedLoad:
    """The building's load and the ended sessions at full power, as a replay's baseline has them.

    Attributes:
        past_peaks: The unmanaged peaks of older cycles, for ratchets.
        sessions: Those that are moved to their arrivals, each with its stay once it is over. Any
            other counts as it was metered.
        since_s: From when this load is known. No cycle before has a saving.
    """

    load: Load = field(default_factory=Load)
    past_peaks: dict[date, Peaks] = field(default_factory=dict)
    sessions: dict[str, Stay | None] = field(default_factory=dict)
    since_s: int = 0

    def observe(self, site_state: SiteState, fact: Fact) -> None:
        """Take a change of the site's load, with each session's energy moved to its arrival."""
        if isinstance(fact, facts.Metered | facts.VacancyMetered | facts.BuildingMetered):
            self._add(fact.load_spans, 1)
        if isinstance(fact, facts.Arrived):
            self.sessions[fact.session.id] = None
        elif isinstance(fact, facts.Metered) and fact.session.id in self.sessions:
            self._add(fact.spans, -1)
        elif isinstance(fact, facts.Ended):
            self._book(fact.session.id, _stay(fact.session))
        elif isinstance(fact, facts.ClockCorrected):
            self._follow_clock(site_state, fact)

    def _add(self, spans: Iterable[EnergySpan], sign: int) -> None:
        for span in spans:
            self.load.add(span._replace(energy_mwh=sign * span.energy_mwh))

    def _book(self, session_id: str, stay: Stay | None) -> None:
        if session_id in self.sessions and (booked := self.sessions[session_id]) != stay:
            self._add(unmanaged_spans(booked) if booked else (), -1)
            self._add(unmanaged_spans(stay) if stay else (), 1)
            self.sessions[session_id] = stay

    def _follow_clock(self, site_state: SiteState, fact: facts.ClockCorrected) -> None:
        for key in self.sessions:
            self._book(key, None)
        self.load = restamp_load(self.load, fact.restamp)
        for session in site_state.ended_sessions.values():
            self._book(session.id, _stay(session))

    def prune(self, site_state: SiteState) -> None:
        """Forget what the site has forgotten."""
        self.sessions = {k: own for k, own in self.sessions.items() if site_state.find_session(k)}
        bills = replace(site_state.bills, load=self.load, past_peaks=self.past_peaks)
        self.past_peaks = prune_load(bills, site_state.load_kept_from_s)

    def bill(self, site_state: SiteState, time_s: int) -> CycleBill:
        """The unmanaged bill of the cycle that holds a time, with the open sessions so far."""
        load = self.load.copy()
        for session in site_state.open_sessions.values():
            for span in unmanaged_spans(_stay(session)) if session.id in self.sessions else ():
                load.add(span)
        bills = replace(site_state.bills_at(time_s), load=load, past_peaks=self.past_peaks)
        return bills.bill(time_s)


def _stay(session: Session) -> Stay:
    """A session so far. One whose meter has shown more than it should have takes that power."""
    energy_mwh = session.drawn_mwh - session.occupancy.shares.earlier_mwh
    is_read = energy_mwh == session.occupancy.stretch.own_mwh
    closed_s = 0 if is_read else session.occupancy.closed_s
    until_s = max(session.read_s, session.started_s + 1, closed_s)
    mean_kw = EnergySpan(session.started_s, until_s, energy_mwh).power_kw
    power_kw = max(session.power_kw, mean_kw)
    return Stay(session.started_s, until_s, energy_mwh / MWH_PER_KWH, power_kw)
