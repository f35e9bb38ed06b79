"""What billing remembers of a site."""

from dataclasses import dataclass, field
from decimal import Decimal
from functools import reduce
from typing import NamedTuple

from wattfare.clock import to_seconds
from wattfare.receipts import sum_charges
from wattfare.site.groups import MAX_GROUPS
from wattfare.tariffs.prices import PricedSpan
from wattfare_schemas.outbound import Peak, Receipt, Statement
from wattfare_schemas.outcomes import Outcome
from wattfare_schemas.sessions import SessionFields, UnassignedPart
from wattfare_schemas.signals import LimitReport
from wattfare_services.alerts.state import AlertBook
from wattfare_services.billing.idle import PowerLog
from wattfare_services.billing.unmanaged import UnmanagedLoad
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState


class Sales(NamedTuple):
    """The sums of some receipts. The revenue has the fees in it, and not the tax."""

    sessions: int
    energy_wh: int
    revenue: Decimal
    fees: Decimal
    tax: Decimal

    @classmethod
    def of(cls, receipt: Receipt) -> "Sales":
        """The sums of one receipt."""
        fees = sum_charges(receipt.charges, "session-fee", "idle-fee")
        tax = sum_charges(receipt.charges, "tax")
        return cls(1, receipt.energy_wh, receipt.amount - tax, fees, tax)

    def plus(self, other: "Sales", sign: int = 1) -> "Sales":
        """Add other sums, or with a sign of -1 take them away."""
        return Sales._make(own + sign * more for own, more in zip(self, other, strict=True))  # type: ignore[operator]


NO_SALES = Sales(0, 0, Decimal(0), Decimal(0), Decimal(0))


@dataclass(slots=True)
class SessionAccount:
    """What has been published of a session.

    Attributes:
        revision: That of its last `receipt`.
        group: Where the `sales` of that receipt are, in the account of the cycle of `arrival_s`.
        power_log: None unless an offer has an idle fee.
        record: What its last `session` event said, while it is open. That was at `record_s`.
    """

    revision: int = 0
    receipt: Receipt | None = None
    group: str = ""
    arrival_s: int = 0
    sales: Sales = NO_SALES
    power_log: PowerLog | None = None
    record_revision: int = 0
    record: SessionFields | None = None
    record_s: int = 0
    cost_revision: int = 0


class DueOutcome(NamedTuple):
    """An `outcome` that is yet to be published, and the id of any cap that its command names."""

    outcome: Outcome
    limit_id: str | None


@dataclass(slots=True)
class CycleAccount:
    """One billing cycle's sales, and the last events that were published of it.

    Attributes:
        sales: By group. Those of sessions with no group are under an empty name.
        changed: Whether energy or a receipt has been added since the last `peak` event.
    """

    start_s: int
    end_s: int
    sales: dict[str, Sales] = field(default_factory=dict)
    changed: bool = True
    peak: Peak | None = None
    statement: Statement | None = None

    @property
    def total(self) -> Sales:
        """The sales to all groups."""
        return reduce(Sales.plus, self.sales.values(), NO_SALES)

    def note_published(self, totals: Peak | Statement) -> None:
        """Keep the newest running bill or statement."""
        if isinstance(totals, Statement):
            self.statement = totals
        else:
            self.peak = totals
            self.changed = False

    def book(self, group: str, sales: Sales, sign: int = 1) -> None:
        """Add to a group's sales, or with a sign of -1 take from them."""
        self.sales[group] = self.sales.get(group, NO_SALES).plus(sales, sign)

    def rebook(self, session_account: SessionAccount, receipt: Receipt) -> str:
        """Book a receipt in place of its last revision, as far as either is of this cycle.

        It returns the group that the receipt is under.
        """
        group = receipt.group or ""
        # Senders may name any group, and a statement must fit one record.
        if group not in self.sales and len(self.sales) > 2 * MAX_GROUPS:
            group = ""
        if self.holds(session_account.arrival_s):
            self.book(session_account.group, session_account.sales, -1)
        if self.holds(to_seconds(receipt.arrival_at)):
            self.book(group, Sales.of(receipt))
        return group

    def holds(self, time_s: int) -> bool:
        """Whether a time lies in the cycle."""
        return self.start_s <= time_s < self.end_s


@dataclass(slots=True)
class BillingState:
    """Billing's own state for one site.

    Attributes:
        unbilled: The ended sessions that need a receipt, or a new revision of one. A session stays
            there until pricing has made its offer.
        outdated_records: The open sessions that need a new `session` event.
        unassigned: Each charger's unassigned energy. `outdated_unassigned` has those whose list is
            yet to be published, and `unassigned_s` is when all last were.
        unpublished_s: The span in which a live site's load has changed since it was published.
    """

    sessions: dict[str, SessionAccount] = field(default_factory=dict)
    unbilled: dict[str, Session] = field(default_factory=dict)
    outdated_records: list[str] = field(default_factory=list)
    due_outcomes: list[DueOutcome] = field(default_factory=list)
    outcome_counts: dict[str, int] = field(default_factory=dict)
    unassigned: dict[str, tuple[UnassignedPart, ...]] = field(default_factory=dict)
    unassigned_s: int = 0
    outdated_unassigned: list[str] = field(default_factory=list)
    accounts: list[CycleAccount] = field(default_factory=list)
    pruned_s: int = 0
    unpublished_s: tuple[int, int] | None = None
    unmanaged: UnmanagedLoad = field(default_factory=UnmanagedLoad)
    alerts: AlertBook = field(default_factory=AlertBook)
    limit_reports: dict[str, LimitReport] = field(default_factory=dict)

    def account_at(self, site_state: SiteState, time_s: int) -> CycleAccount:
        """The account of the cycle that holds a time. It is opened if there is none."""
        for account in reversed(self.accounts):
            if account.holds(time_s):
                return account
        cycle = site_state.site.calendar.cycle_at(time_s)
        account = CycleAccount(cycle.start_s, cycle.end_s)
        self.accounts = sorted([*self.accounts, account], key=lambda each: each.start_s)
        return account

    def note_load(self, start_s: int, end_s: int) -> None:
        """Note that the load has changed in a span."""
        first_s, last_s = self.unpublished_s or (start_s, end_s)
        self.unpublished_s = min(first_s, start_s), max(last_s, end_s)

    def note_prices(self, spans: list[PricedSpan]) -> None:
        """Note which cycles' bills new market prices bear on."""
        for account in self.accounts:
            account.changed |= any(
                s.start_s < account.end_s and s.end_s > account.start_s for s in spans
            )

    def follow_clock(self, site_state: SiteState) -> None:
        """Move each receipt to its session's new cycle, and drop the cycles that never were."""
        for key, session in site_state.ended_sessions.items():
            if (billed := self.sessions.get(key)) and billed.revision:
                for sign, time_s in ((-1, billed.arrival_s), (1, session.started_s)):
                    self.account_at(site_state, time_s).book(billed.group, billed.sales, sign)
                billed.arrival_s = session.started_s
        self.accounts = [
            each
            for each in self.accounts
            if each.end_s > site_state.opened_s or each.total.sessions or each.statement
        ]
        for account in self.accounts:
            account.changed = True
        self.unpublished_s = site_state.load.start_s, site_state.load.end_s

    def prune(self, site_state: SiteState) -> None:
        """Forget the accounts whose sessions and load the site has forgotten."""
        self.pruned_s = site_state.pruned_s
        self.unmanaged.prune(site_state)
        self.limit_reports = {k: r for k, r in self.limit_reports.items() if k in site_state.caps}
        self.sessions = {
            key: account
            for key, account in self.sessions.items()
            if key in self.unbilled or site_state.find_session(key) is not None
        }
        keep_s = min([site_state.load_kept_from_s, *(s.started_s for s in self.unbilled.values())])
        self.accounts = [
            a for a in self.accounts if a.end_s > keep_s or a.changed or not a.statement
        ]
