"""What a driver pays: the offers' prices on the metered energy, and the fees."""

from wattfare.clock import to_datetime
from wattfare.metering.load import to_whole_wh
from wattfare.receipts import price_session
from wattfare_schemas.outbound import Alert, Receipt
from wattfare_services.billing.idle import find_idle_time
from wattfare_services.billing.state import SessionAccount
from wattfare_services.state.prices import energy_prices
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState


def is_billed(site_state: SiteState, session: Session, account: SessionAccount) -> bool:
    """Whether an ended session's last receipt still holds."""
    if (last := account.receipt) is None:
        return False
    header = {"id": last.id, "timestamp": last.timestamp, "revision": last.revision}
    return build_receipt(site_state, session, account).model_copy(update=header) == last


def build_receipt(site_state: SiteState, session: Session, account: SessionAccount) -> Receipt:
    """Make the next revision of an ended session's receipt."""
    assert session.ended_s is not None
    assert session.choice is not None
    tariff = site_state.site.tariff
    offer = session.offer(session.request.revision)
    energy_wh = to_whole_wh(session.drawn_mwh)
    # Nobody saw the departure of a session that was reported late.
    power_log = account.power_log if session.default_menu is None else None
    idle_s = find_idle_time(site_state, session, power_log).past_s
    prices = energy_prices(session)
    cost = price_session(
        tariff, prices, offer.fees, energy_wh, free_wh=session.free_wh, idle_s=idle_s
    )
    first = session.default_menu or session.offer(session.agreements[0].revision)
    has_stopped = session.current_choice == "leave"
    promised_wh = session.promised_wh
    if session.default_menu is not None:
        promised_wh = 0
    elif has_stopped and session.choice != "leave":
        promised_wh = min(offer.energy_wh, energy_wh)
    # Nobody leaves early who gave no departure, and has no promise.
    departure_s = session.departure_s or (offer.departure_s if promised_wh else 0)
    left_early = session.ended_s < departure_s and not has_stopped
    return Receipt(
        **site_state.header(f"receipt:{session.id}:{account.revision + 1}"),
        **dict(cost),
        revision=account.revision + 1,
        session_id=session.id,
        charger_id=session.charger_id,
        driver_id=session.driver_id,
        reference=session.reference,
        arrival_at=to_datetime(session.started_s),
        departure_at=to_datetime(session.ended_s),
        choice=session.choice,
        promised_wh=promised_wh,
        shortfall_wh=0 if left_early else max(promised_wh - energy_wh, 0),
        left_early=left_early,
        currency=tariff.currency,
        disputed_wh=session.disputed_wh,
        price_scheduled_per_kwh=first.scheduled_per_kwh,
        price_regular_per_kwh=first.regular_per_kwh,
        answered=session.is_answered,
        group=session.request.group,
        was_full=session.is_full,
    )


def dispute_alert(site_state: SiteState, receipt: Receipt) -> Alert:
    """Make the alert that asks the operator to settle a receipt's disputed energy."""
    message = (
        f"the meter's readings are in doubt, so {receipt.energy_wh / 1000:.3f} kWh are billed and "
        f"{receipt.disputed_wh / 1000:.3f} kWh are disputed; accept or correct the receipt"
    )
    alert = site_state.alert(f"energy-disputed:{receipt.id}", "energy-disputed", message)
    place = {"session_id": receipt.session_id, "charger_id": receipt.charger_id}
    return alert.model_copy(update=place)
