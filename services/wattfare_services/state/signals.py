"""Takes market prices, and caps on the site's import or on some of its chargers."""

from wattfare.clock import DAY_S, STEP_S, floor_step, to_datetime, to_seconds
from wattfare.fields import MAX_STAY_S
from wattfare.site.wiring import CapScope
from wattfare.tariffs.prices import FORECAST_FROM_S
from wattfare_schemas.signals import Limit, LimitRemoved, Prices
from wattfare_services.state import facts
from wattfare_services.state.checks import check_charger
from wattfare_services.state.facts import Fact, Refused
from wattfare_services.state.removals import with_former_names
from wattfare_services.state.site import NEVER_S, SESSION_RETENTION_S, Cap, SiteState

MAX_CAPS = 2_000
_MAX_PAST_CAPS = 500
_PRICES_AHEAD_S = 400 * DAY_S
# A new site's first cycle may have begun this long before it opened.
_LONGEST_CYCLE_S = 100 * DAY_S


def take_prices(site_state: SiteState, event: Prices) -> list[Fact]:
    """Add market prices, but for those of cycles whose books are closed."""
    oldest_s = max(site_state.load_kept_from_s, site_state.opened_s - _LONGEST_CYCLE_S)
    from_s = floor_step(oldest_s - FORECAST_FROM_S)
    from_s = max(from_s, _billed_without_prices_s(site_state, oldest_s))
    spans = [each.span for each in event.prices]
    if max(span.end_s for span in spans) > site_state.now_s + _PRICES_AHEAD_S:
        reason = f"a price may be at most {_PRICES_AHEAD_S // DAY_S} days ahead"
        return [Refused(event, "over-limit", reason)]
    spans = [s._replace(start_s=max(s.start_s, from_s)) for s in spans if s.end_s > from_s]
    if not spans:
        return [Refused(event, "too-old", "the cycles of all these prices are closed for good")]
    changed = site_state.prices.add(spans)
    site_state.lacks_price &= _lacks_price(site_state)
    return [facts.PricesChanged(changed)] if changed else []


def _billed_without_prices_s(site_state: SiteState, oldest_s: int) -> int:
    """The end of the newest closed cycle that was billed with no market prices, and stays so."""
    calendar = site_state.site.calendar
    open_s = calendar.cycle_at(site_state.now_s).start_s
    ends_s = [0]
    for cycle in calendar.cycles(max(oldest_s, site_state.opened_s), open_s):
        as_billed = site_state.bills_at(cycle.start_s).calendar.cycle_at(cycle.start_s)
        if not as_billed.has_market_prices(site_state.prices):
            ends_s.append(cycle.end_s)
    return ends_s[-1]


def _lacks_price(site_state: SiteState) -> bool:
    now_s = site_state.now_s
    cycle = site_state.site.calendar.cycle_at(now_s)
    is_expected = cycle.has_market_prices(site_state.prices)
    return is_expected and bool(site_state.prices.gaps(now_s, now_s + 1))


def take_limit(site_state: SiteState, event: Limit) -> list[Fact]:
    """Set a cap. The past of one on the import stays as it was, under a key of its own."""
    for charger_id in event.charger_ids:
        if refusal := check_charger(site_state, event, charger_id):
            return refusal
    now_s = site_state.now_s
    caps = site_state.caps
    key = event.limit_id or event.id
    end_s = NEVER_S if event.end is None else to_seconds(event.end)
    before = caps.get(key)
    start_s = now_s if event.start is None else max(to_seconds(event.start), now_s)
    is_running = before is not None and before.start_s <= now_s == start_s < before.end_s
    if before and is_running and before.limit_kw == event.limit_kw:
        start_s = before.start_s
        end_s = max(end_s, now_s)
    cap = Cap(start_s, end_s, event.limit_kw, with_former_names(site_state, event.scope))
    if before == cap:
        return []
    if end_s <= start_s:
        return [Refused(event, "too-old", "the limit is over already")]
    if (
        sum(each.end_s > max(now_s, each.start_s) for k, each in caps.items() if k != key)
        >= MAX_CAPS
    ):
        return [Refused(event, "over-limit", f"the site has {MAX_CAPS} limits ahead")]
    if before and not before.scope and before.start_s < min(start_s, now_s, before.end_s):
        before.end_s = min(before.end_s, now_s)
        caps[f"{key} until {to_datetime(before.end_s):%FT%TZ}"] = before
    caps[key] = cap
    _forget_oldest(site_state)
    return _note_caps(site_state)


def _forget_oldest(site_state: SiteState) -> None:
    """Keep only so many of the caps that are over, whose reports late readings may still change."""
    caps = site_state.caps
    over = [key for key, cap in caps.items() if cap.end_s <= max(site_state.now_s, cap.start_s)]
    for key in sorted(over, key=lambda each: caps[each].end_s)[:-_MAX_PAST_CAPS]:
        del caps[key]


def remove_limit(site_state: SiteState, event: LimitRemoved) -> list[Fact]:
    """End a cap now, or call it off."""
    if (cap := site_state.caps.get(event.limit_id)) is None:
        return [Refused(event, "unknown-limit", f"the site has no limit {event.limit_id!r}")]
    if cap.end_s <= (end_s := max(site_state.now_s, cap.start_s)):
        return []
    cap.end_s = end_s
    return _note_caps(site_state)


def _near_scopes(site_state: SiteState) -> tuple[CapScope, ...]:
    """The scopes with a cap now, or within the longest stay that could be promised."""
    now_s = site_state.now_s
    until_s = now_s + MAX_STAY_S + DAY_S
    near = (c for c in site_state.caps.values() if max(c.start_s, now_s) < min(c.end_s, until_s))
    return tuple(sorted({cap.scope for cap in near}))


def _note_caps(site_state: SiteState) -> list[Fact]:
    site_state.cap_scopes = _near_scopes(site_state)
    return [facts.LimitsChanged()]


def follow_scopes(site_state: SiteState) -> list[Fact]:
    """Note any change of the scopes that have a cap now or soon."""
    return _note_caps(site_state) if site_state.cap_scopes != _near_scopes(site_state) else []


def pass_tick(site_state: SiteState) -> list[Fact]:
    """Note that a first cap is near or the last is over, or that the market prices have run out."""
    found = follow_scopes(site_state)
    had_run_out = site_state.lacks_price
    # A new site's poller gets a quarter hour.
    is_new = site_state.now_s < site_state.opened_s + STEP_S
    site_state.lacks_price = not is_new and _lacks_price(site_state)
    if site_state.lacks_price and not had_run_out:
        message = "the market prices have run out; plans use a forecast, and the bill lacks them"
        found.append(facts.Irregularity("prices-missing", message))
    return found


def prune(site_state: SiteState, settled_s: int) -> None:
    """Forget the prices, tariffs and caps that no bill or report needs any more."""
    kept_s = site_state.load_kept_from_s
    # The last week's prices stay, however old, for the forecast.
    site_state.prices.forget_before(min(kept_s, site_state.prices.end_s) - FORECAST_FROM_S)
    site_state.past_tariffs = [each for each in site_state.past_tariffs if each.until_s > kept_s]
    site_state.caps = {
        key: cap
        for key, cap in site_state.caps.items()
        if cap.end_s > max(settled_s - SESSION_RETENTION_S, cap.start_s)
    }
