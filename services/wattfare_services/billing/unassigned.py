"""Lists the energy that a charger's meter has shown, and that is nobody's."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest

from wattfare.clock import DAY_S, to_datetime
from wattfare.metering.load import MWH_PER_WH, to_whole_wh
from wattfare.metering.tolerance import NOTABLE_MWH
from wattfare_schemas.sessions import UnassignedEnergy, UnassignedPart
from wattfare_services.alerts.state import alert_key
from wattfare_services.billing.state import BillingState
from wattfare_services.state import facts
from wattfare_services.state.corrections import unassigned_id
from wattfare_services.state.facts import Fact
from wattfare_services.state.site import SiteState

# The list must fit one record.
_MAX_PARTS = 500
_KIND = "energy-unassigned"


def list_unassigned(site_state: SiteState, charger_id: str) -> tuple[UnassignedPart, ...]:
    """A charger's unassigned energy, with the sessions that each part can be given to."""
    if charger_id not in site_state.charger_meters:
        return ()
    occupancies = site_state.ledger(charger_id).occupancies
    parts = []
    for each, following in zip_longest(occupancies, occupancies[1:]):
        energy_wh = to_whole_wh(each.shares.unassigned_mwh)
        if energy_wh and (spans := each.unassigned_spans()):
            after = following.session_id if following else None
            part = UnassignedPart(
                id=unassigned_id(charger_id, each),
                charger_id=charger_id,
                start=to_datetime(spans[0].start_s),
                end=to_datetime(spans[-1].end_s),
                energy_wh=energy_wh,
                session_before=each.session_id,
                session_after=after if after in site_state.ended_sessions else None,
            )
            parts.append(part)
    return tuple(parts[-_MAX_PARTS:])


def follow(state: BillingState, site_state: SiteState, new_facts: Sequence[Fact]) -> None:
    """Bring the lists up to date. They are repeated daily, so a new reader need not go far back."""
    keys = {each.charger_id for each in new_facts if isinstance(each, facts.VacancyMetered)}
    keys |= {each.session.charger_id for each in new_facts if isinstance(each, facts.Ended)}
    has_ticked = any(isinstance(each, facts.Ticked) for each in new_facts)
    is_old = has_ticked and abs(site_state.now_s - state.unassigned_s) >= DAY_S
    if is_old:
        state.unassigned_s = site_state.now_s
    for key in sorted(keys | set(state.unassigned if has_ticked else ())):
        parts = list_unassigned(site_state, key)
        is_due = is_old or parts != state.unassigned.get(key, ())
        if is_due and key not in state.outdated_unassigned:
            state.outdated_unassigned.append(key)
        state.unassigned[key] = parts
        _keep_alert(state, site_state, key, may_open=has_ticked)
        if not parts:
            del state.unassigned[key]


def _keep_alert(
    state: BillingState, site_state: SiteState, charger_id: str, *, may_open: bool
) -> None:
    """Have an alert open while a charger has more unassigned energy than its standby draws.

    It opens only at a tick, since a station's queue may be about to explain that energy.
    """
    notable = (p for p in state.unassigned[charger_id] if p.energy_wh * MWH_PER_WH >= NOTABLE_MWH)
    book = state.alerts
    if not (energy_wh := sum(part.energy_wh for part in notable)):
        book.resolve(site_state, book.alerts.get(alert_key(_KIND, charger_id)))
    elif may_open and not book.is_open(_KIND, charger_id):
        message = f"The meter of charger {charger_id} showed {energy_wh / 1000:.3f} kWh that no "
        if alert := book.open(site_state, _KIND, f"{message}session is billed for.", charger_id):
            alert.needs_alert = True


def build_lists(state: BillingState, site_state: SiteState) -> Iterator[UnassignedEnergy]:
    """Make the event of each list that is due."""
    for key in state.outdated_unassigned:
        header = site_state.header(f"unassigned-energy:{key}:{site_state.input_count}")
        own = {"charger_id": key, "parts": state.unassigned.get(key, ())}
        yield UnassignedEnergy.model_validate({**header, **own, "revision": site_state.input_count})
