"""Joint price and power control for a charging site, as a library with no I/O.

The names below are the public ones. Modules inside the package may change between releases.
"""

from wattfare.choice import Chances, ChoiceModel, LogitChoice
from wattfare.controllers import CONTROLLERS, Controller
from wattfare.custom import plan_from_power
from wattfare.equipment import Building, Charger, Circuit
from wattfare.errors import InputError
from wattfare.features import Forecaster, Moment
from wattfare.menu import Menu, Quote
from wattfare.site import Site
from wattfare.situation import Car, Plan, Situation
from wattfare.tariff import DemandCharge, EnergyRate, Tariff

__all__ = [
    "CONTROLLERS",
    "Building",
    "Car",
    "Chances",
    "Charger",
    "ChoiceModel",
    "Circuit",
    "Controller",
    "DemandCharge",
    "EnergyRate",
    "Forecaster",
    "InputError",
    "LogitChoice",
    "Menu",
    "Moment",
    "Plan",
    "Quote",
    "Site",
    "Situation",
    "Tariff",
    "plan_from_power",
]
