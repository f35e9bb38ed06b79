"""Says what a valid site file means, and what in it is likely to be a mistake."""

import math
from collections.abc import Iterator
from decimal import Decimal

from wattfare.site.equipment import MAX_ALTERNATING_A, PHASES
from wattfare.site.settings import Site
from wattfare.tariffs.tariff import PAPER_TARIFF
from wattfare_services.io.tariffs.words import describe_tariff


def describe_site(site: Site) -> Iterator[str]:
    """Put a site's main settings into sentences."""
    wiring = site.wiring
    yield f"{len(site.chargers)} chargers, {site.capacity_kw:g} kW in all, in {site.timezone}."
    for name, limit, unit in zip(wiring.names, wiring.limits, wiring.units, strict=True):
        yield f"Limit {name}: {limit:g} {unit}."
    yield from describe_tariff(site.tariff)
    yield from _describe_prices(site)
    for group in site.pricing.groups:
        sentences = list(_describe_prices(site.for_group(group.id)))
        if group.free_kwh_per_month:
            sentences.append(f"Each has {group.free_kwh_per_month:g} kWh a month free.")
        if group.priority:
            sentences.append(f"Its priority is {group.priority}.")
        if group.code:
            sentences.append("Drivers can join it with its code.")
        yield f"Group {group.id}: {' '.join(sentences)}"
    fallback_kw = sum(site.fallbacks_kw.values())
    yield f"While wattfare is down, the chargers hold {fallback_kw:.1f} kW in all."


def _describe_prices(site: Site) -> Iterator[str]:
    pricing = site.pricing
    if (regular_per_kwh := pricing.regular_per_kwh) is not None:
        lowest = pricing.candidates.menus[-1].scheduled_per_kwh
        yield f"REGULAR costs {regular_per_kwh} a kWh, and SCHEDULED from {lowest} up to that."
    elif (scheduled_per_kwh := pricing.scheduled_per_kwh) is not None:
        lowest, highest = (pricing.candidates.menus[at].regular_per_kwh for at in (0, -1))
        yield f"Everyone pays {scheduled_per_kwh} a kWh, or {lowest} to {highest} for REGULAR."
    elif (menu := pricing.fixed_menu) is None:
        yield f"Drivers are quoted two prices, under {site.control.controller}."
    elif pricing.is_flat:
        yield f"Drivers pay {menu.regular_per_kwh} a kWh, so only the power is planned."
    else:
        yield f"Drivers pay {menu.scheduled_per_kwh} or {menu.regular_per_kwh} a kWh."
    if pricing.session_fee:
        yield f"A session has a fee of {pricing.session_fee}."
    if pricing.idle_fee_per_hour:
        late = f"{pricing.idle_grace_s / 60:g} minutes past its departure"
        yield f"A full car pays {pricing.idle_fee_per_hour} an hour from {late}."
    if pricing.tax_share:
        how = "is in the prices" if pricing.prices_include_tax else "is added"
        yield f"Tax of {float(pricing.tax_share) * 100:g}% {how}."


def find_warnings(site: Site) -> list[str]:
    """List the settings that are valid, but probably not what the operator means."""
    return [*_price_warnings(site), *_charger_warnings(site), *_limit_warnings(site)]


def _price_warnings(site: Site) -> Iterator[str]:
    tariff = site.tariff
    if tariff == PAPER_TARIFF:
        yield "The tariff is the paper's, with its assumed $20 a kW. Give your own."
    building_kw = 0.0 if site.building is None else site.building.max_kw
    if (sizes := tariff.eligibility) and sizes.min_kw:
        max_kw = min(site.capacity_kw + building_kw, site.limit_kw or math.inf)
        if max_kw < sizes.min_kw:
            yield f"The rate is for sites from {sizes.min_kw} kW; this one can draw {max_kw:g}."
    if not any(charge.price_per_kw or charge.tiers or charge.steps for charge in tariff.demand):
        yield "The tariff has no demand charge, so only energy prices steer the plan."
    if max(rate.price_per_kwh for rate in tariff.energy) > 5 and tariff.currency in ("USD", "EUR"):
        yield f"Energy prices are in {tariff.currency} a kWh, and these look like cents."
    yield from find_low_prices(site)
    if site.pricing.has_one_set_price and (usual_per_kwh := site.pricing.usual_per_kwh) is not None:
        yield from _usual_price_warnings(site, usual_per_kwh)
    for charge in tariff.demand:
        if (plan := charge.subscription) and charge.subscribed_kw != plan.power_kw:
            yield f"{charge.name} is subscribed in whole blocks, so for {charge.subscribed_kw} kW."


def find_low_prices(site: Site) -> Iterator[str]:
    """Warn if even the highest price is under the cheapest energy, unless charging is free."""
    cheapest = min(rate.price_per_kwh for rate in site.tariff.energy)
    highest = max(menu.regular_per_kwh for menu in site.pricing.candidates.menus)
    if highest < cheapest and site.pricing.is_optimised:
        yield (
            f"The highest price on the grid, {highest}, is under the cheapest energy. "
            "Change pricing.grid and pricing.choice.price_factor to suit the currency."
        )
    elif 0 < highest < cheapest:
        yield f"The highest price, {highest}, is under the cheapest energy, which costs {cheapest}."


def _usual_price_warnings(site: Site, price: Decimal) -> Iterator[str]:
    pricing = site.pricing
    key = "scheduled_per_kwh" if pricing.regular_per_kwh is None else "regular_per_kwh"
    if pricing.choice.is_out_of_range(float(price)):
        yield f"{key}, {price}, looks like cents. If it is not, change price_factor."
    if pricing.default_menu.regular_per_kwh > price:
        yield f"default_per_kwh is above {key}, so some drivers will pay more than that."
    if len(pricing.candidates.menus) == 1 and pricing.regular_per_kwh is not None:
        yield "No discount fits. Lower scheduled_min_per_kwh or step_per_kwh in pricing.grid."


def _charger_warnings(site: Site) -> Iterator[str]:
    if site.volts is None:
        yield "With no volts there is no minimum current, and real chargers need 6 A. Give volts."
    unphased = [charger.id for charger in site.chargers if not charger.phases]
    if unphased and (site.limit_a or any(circuit.limit_a for circuit in site.circuits)):
        yield f"{_some(unphased)} no phases, so each counts on all three. Give their phases."
    likely = [charger.with_likely_phases(site.volts or 0) for charger in site.chargers]
    if guessed := [each.id for each in likely if each.phases and each.id in unphased]:
        yield f"{_some(guessed)} too much power for one phase, and count as three. Give phases."
    on_ac = (each for each in likely if site.volts and each.id in site.wiring.min_kw)
    if high := [
        c.id for c in on_ac if c.power_kw > MAX_ALTERNATING_A * c.kw_per_a(site.volts or 0)
    ]:
        yield f"{_some(high)} a rating of over {MAX_ALTERNATING_A} A. Are they on three phases?"


def _limit_warnings(site: Site) -> Iterator[str]:
    wiring = site.wiring
    building = site.building
    needs = {key: wiring.weights_of(key) * kw for key, kw in wiring.min_kw.items()}
    stuck = [key for key, need in needs.items() if (need > wiring.limits).any()]
    if stuck:
        yield f"{_some(stuck)} a minimum current above a limit, and can never charge."
    if (off := [key for key, kw in site.fallbacks_kw.items() if not kw]) and not stuck:
        yield f"{_some(off)} a fallback of zero, and will pause while wattfare is down."
    if building and (wiring.building_weights * building.max_kw >= wiring.limits).any():
        yield "The building's max_kw fills the site's limit, so a silent meter stops every car."
    binding = {name.removesuffix(phase).strip() for name in wiring.names for phase in ("", *PHASES)}
    for circuit in site.circuits:
        if circuit.id not in binding:
            yield f"Circuit {circuit.id} never binds: its load is less, or another limit is lower."


def _some(ids: list[str]) -> str:
    more = f" and {len(ids) - 5} more" if len(ids) > 5 else ""
    return f"Chargers {', '.join(ids[:5])}{more} have"
