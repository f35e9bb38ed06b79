"""Writes receipts as CSV: every session, or each driver's month."""

from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal

from wattfare import Site
from wattfare_schemas.outbound import Receipt
from wattfare_services.io.output import csv_text

_SESSION_COLUMNS = (
    "session_id",
    "charger_id",
    "driver_id",
    "reference",
    "arrival",
    "departure",
    "choice",
    "promised_kwh",
    "delivered_kwh",
    "shortfall_kwh",
    "paid",
    "currency",
    "revision",
)


def arrival_month(site: Site, receipt: Receipt) -> str:
    """The month in which a session began, at the site, such as '2026-09'."""
    return f"{receipt.arrival_at.astimezone(site.zone):%Y-%m}"


def sessions_csv(site: Site, receipts: Iterable[Receipt]) -> str:
    """Write a row for each receipt, by time of arrival."""
    rows = [
        (
            r.session_id,
            r.charger_id,
            r.driver_id,
            r.reference,
            *(
                moment.astimezone(site.zone).isoformat()
                for moment in (r.arrival_at, r.departure_at)
            ),
            r.choice,
            *(energy_wh / 1000 for energy_wh in (r.promised_wh, r.energy_wh, r.shortfall_wh)),
            r.amount,
            r.currency,
            r.revision,
        )
        for r in sorted(receipts, key=lambda each: (each.arrival_at, each.session_id))
    ]
    return csv_text(_SESSION_COLUMNS, rows)


def statements_csv(site: Site, receipts: Iterable[Receipt]) -> str:
    """Write a row for each month and driver.

    Sessions with no driver make a row of their own, so that the rows add up to the revenue.
    """
    groups = defaultdict[tuple[str, str, str], list[Receipt]](list)
    for receipt in receipts:
        groups[arrival_month(site, receipt), receipt.driver_id or "", receipt.currency].append(
            receipt
        )
    rows = [
        (
            month,
            driver,
            len(own),
            sum(r.energy_wh for r in own) / 1000,
            sum((r.amount for r in own), Decimal(0)),
            currency,
        )
        for (month, driver, currency), own in sorted(groups.items())
    ]
    return csv_text(("month", "driver_id", "sessions", "delivered_kwh", "paid", "currency"), rows)
