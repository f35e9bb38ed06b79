"""wattfare's events and their codec. The names below are the public ones."""

from wattfare_schemas.codec import decode_inbound, decode_outbound, encode
from wattfare_schemas.inbound import (
    Arrival,
    ChargerStatus,
    Choice,
    Departure,
    History,
    MeterReading,
    ModelPart,
    SiteClosed,
    SiteConfigured,
    Tick,
)
from wattfare_schemas.outbound import (
    Alert,
    DeadLetter,
    Forecast,
    Peak,
    PowerPlan,
    PriceOffer,
    Progress,
    Receipt,
    Setpoint,
    Statement,
)
from wattfare_schemas.topics import key_of, topic_of

__all__ = [
    "Alert",
    "Arrival",
    "ChargerStatus",
    "Choice",
    "DeadLetter",
    "Departure",
    "Forecast",
    "History",
    "MeterReading",
    "ModelPart",
    "Peak",
    "PowerPlan",
    "PriceOffer",
    "Progress",
    "Receipt",
    "Setpoint",
    "SiteClosed",
    "SiteConfigured",
    "Statement",
    "Tick",
    "decode_inbound",
    "decode_outbound",
    "encode",
    "key_of",
    "topic_of",
]
