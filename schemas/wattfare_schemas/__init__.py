"""wattfare's events and their codec. The names below are the public ones."""

from wattfare_schemas.alerts import AlertState
from wattfare_schemas.codec import decode_inbound, decode_outbound, encode
from wattfare_schemas.forecasts import (
    BuildingForecast,
    ChoiceForecast,
    Forecast,
    PeakForecast,
    StayForecast,
)
from wattfare_schemas.inbound import (
    Acknowledgement,
    Arrival,
    BuildingHistory,
    ChargerStatus,
    Choice,
    Correction,
    Departure,
    History,
    LimitTest,
    MeterReading,
    ModelPart,
    Notice,
    Request,
    SiteClosed,
    SiteConfigured,
    Tick,
    WriteOff,
)
from wattfare_schemas.outbound import (
    Alert,
    DeadLetter,
    MeteredLoad,
    Peak,
    PriceOffer,
    Progress,
    Receipt,
    Setpoint,
    Statement,
)
from wattfare_schemas.outcomes import Outcome
from wattfare_schemas.plans import PlanChange, PowerPlan
from wattfare_schemas.sessions import RunningCost, SessionRecord, UnassignedEnergy
from wattfare_schemas.signals import Limit, LimitRemoved, LimitReport, Prices
from wattfare_schemas.stations import StationReport
from wattfare_schemas.topics import key_of, topic_of

__all__ = [
    "Acknowledgement",
    "Alert",
    "AlertState",
    "Arrival",
    "BuildingForecast",
    "BuildingHistory",
    "ChargerStatus",
    "Choice",
    "ChoiceForecast",
    "Correction",
    "DeadLetter",
    "Departure",
    "Forecast",
    "History",
    "Limit",
    "LimitRemoved",
    "LimitReport",
    "LimitTest",
    "MeterReading",
    "MeteredLoad",
    "ModelPart",
    "Notice",
    "Outcome",
    "Peak",
    "PeakForecast",
    "PlanChange",
    "PowerPlan",
    "PriceOffer",
    "Prices",
    "Progress",
    "Receipt",
    "Request",
    "RunningCost",
    "SessionRecord",
    "Setpoint",
    "SiteClosed",
    "SiteConfigured",
    "Statement",
    "StationReport",
    "StayForecast",
    "Tick",
    "UnassignedEnergy",
    "WriteOff",
    "decode_inbound",
    "decode_outbound",
    "encode",
    "key_of",
    "topic_of",
]
