"""How a simulated driver answers an offer."""

import hashlib

import numpy as np

from wattfare.fields import Option
from wattfare.site.settings import Site
from wattfare_schemas.outbound import PriceOffer
from wattfare_services.simulation.replay.scenario import DriverBehaviour, Visit


def draw_uniforms(seed: int, session_id: str) -> tuple[float, float]:
    """Two random numbers from 0 to 1 for a driver.

    They depend on the seed and the session alone, so that every controller meets the same drivers.
    """
    digest = hashlib.sha256(f"{seed}/{session_id}".encode()).digest()
    return int.from_bytes(digest[:6]) / 2**48, int.from_bytes(digest[6:12]) / 2**48


def opens_page(behaviour: DriverBehaviour, visit: Visit) -> bool:
    """Decide whether a simulated driver says anything."""
    if behaviour.answer_share in (0, 1):
        return bool(behaviour.answer_share)
    return draw_uniforms(behaviour.seed, f"page/{visit.id}")[0] < behaviour.answer_share


def answer(site: Site, behaviour: DriverBehaviour, visit: Visit, offer: PriceOffer) -> Option:
    """Decide whether a simulated driver takes SCHEDULED or REGULAR, or leaves."""
    pricing = site.pricing.for_group(visit.group)
    reference = site.replay.reference_menu
    chances = (behaviour.model or site.replay.drivers or pricing.choice).chances(
        np.array([offer.price_scheduled_per_kwh, reference.scheduled_per_kwh], float),
        np.array([offer.price_regular_per_kwh, reference.regular_per_kwh], float),
    )
    stays, stayed = (chances.scheduled + chances.regular).tolist()
    stay_draw, choice_draw = draw_uniforms(behaviour.seed, visit.id)
    # The recorded drivers did stay at the prices of their day, so only a dearer menu loses any.
    may_leave = behaviour.may_leave and pricing.usual_per_kwh is None
    if may_leave and stay_draw * stayed >= stays:
        return "leave"
    if behaviour.choices == "recorded":
        return visit.recorded_choice or "regular"
    if behaviour.choices is not None:
        return behaviour.choices
    if pricing.is_flat:
        return pricing.usual_choice
    return "scheduled" if choice_draw * stays < chances.scheduled[0] else "regular"
