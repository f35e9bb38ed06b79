"""The services that read the journal."""

from collections.abc import Mapping
from typing import Any

from wattfare.controllers import Controller
from wattfare_services.billing import Billing
from wattfare_services.forecaster import Forecasting
from wattfare_services.handling.handler import Handler
from wattfare_services.pricing import Pricing

JOURNAL_SERVICES = ("pricing", "forecaster", "billing")
SERVICES = ("intake", *JOURNAL_SERVICES)


def handlers(controllers: Mapping[str, Controller]) -> dict[str, Handler[Any]]:
    made: list[Handler[Any]] = [Pricing(controllers), Forecasting(controllers), Billing()]
    return {handler.name: handler for handler in made}
