"""How grave each kind of alert is, and what the operator can do about it."""

from typing import NamedTuple

from wattfare.clock import DAY_S, HOUR_S
from wattfare_schemas.alerts import Severity


class AlertKind(NamedTuple):
    """One kind of alert.

    `lasts_s` is for a kind whose end nothing shows. It resolves that long after it last came, or
    once it is acknowledged. A kind without it resolves when its cause has passed.
    """

    severity: Severity
    action: str
    lasts_s: int | None = None
    is_of_file: bool = False

    @property
    def is_told(self) -> bool:
        """Whether a notice can say that its cause has passed."""
        return self.is_of_file or self.lasts_s is not None


_WEEK_S = 7 * DAY_S
_SET_HOST_CLOCK = "Check the server's clock, and set it if it is wrong."
_CHECK_RECEIPT = "Check the session's receipt, and correct it if need be."
_OTHER = AlertKind("warning", "Look into it, and then acknowledge this alert.", _WEEK_S)
_KINDS = {
    "charger-faulted": AlertKind(
        "critical", "Look at the charger, and restart it. Tell any driver there to move."
    ),
    "charger-offline": AlertKind("warning", "Check the charger's power and its network."),
    "charger-unavailable": AlertKind("warning", "Look at the charger, and restart it."),
    "charger-out-of-service": AlertKind("info", "Put it back in service once it is ready."),
    "charger-silent": AlertKind(
        "warning", "Check the charger and its back end. If the car has left, close its session."
    ),
    "charger-schedule-rejected": AlertKind(
        "warning", "Check that smart charging is on, and try another unit in the access file."
    ),
    "promise-at-risk": AlertKind(
        "critical",
        "Check the charger, and tell the driver, who may want to move or to stay longer.",
    ),
    "promise-overdue": AlertKind(
        "critical", "Check whether the car is charging or is full, and tell its driver."
    ),
    "no-draw": AlertKind("info", "If the car is not full, wake it or plug it in again."),
    "cars-cut-short": AlertKind(
        "warning", "Raise worth_per_kwh or the site's limit, or ask drivers for their departures."
    ),
    "limit-ignored": AlertKind(
        "critical", "Check the charger's settings, or take it out of service."
    ),
    "limit-at-risk": AlertKind(
        "critical", "Mend the chargers that it names, or switch them or other loads off."
    ),
    "limit-unwatched": AlertKind(
        "warning", "Mend the cause, or make sure that the breaker can stand the full load."
    ),
    "removed-charger-live": AlertKind(
        "info", "It ends once the station has been told. If it is switched off for good, say so."
    ),
    "building-meter-silent": AlertKind("warning", "Check the meter and whatever reports it."),
    "prices-missing": AlertKind(
        "warning", "Check whatever sends the prices, and send those missed."
    ),
    "connector-failed": AlertKind(
        "warning", "Check that system, and the connectors file.", _WEEK_S
    ),
    "energy-disputed": AlertKind("warning", "Under Disputed energy, accept it or correct it."),
    "energy-unassigned": AlertKind(
        "info",
        "Under Unassigned energy, give it to its session, or write it off.",
    ),
    "register-jumped": AlertKind(
        "info", "Unless its meter was replaced, check the charger's rating and clock.", _WEEK_S
    ),
    "rating-wrong": AlertKind("warning", "Correct the site file.", _WEEK_S),
    "forecast-missing": AlertKind("warning", "Check that the forecaster is running."),
    "solver-failed": AlertKind("warning", "If it goes on, report it with the site file.", HOUR_S),
    "controller-missing": AlertKind("warning", "Upgrade pricing, or change the site file.", HOUR_S),
    "model-refused": AlertKind("warning", "Train a model for these settings.", _WEEK_S),
    "answers-alike": AlertKind("info", "Check whether a program answers for the drivers.", _WEEK_S),
    "clock-unset": AlertKind("critical", _SET_HOST_CLOCK),
    "clock-jumped": AlertKind("warning", _SET_HOST_CLOCK, 3 * DAY_S),
    "clock-corrected": AlertKind("info", _SET_HOST_CLOCK, DAY_S),
    "charger-clock-wrong": AlertKind("warning", "Set the charger's clock.", _WEEK_S),
    **dict.fromkeys(
        ("security-event", "security-tampering", "security-firmware", "security-log-cleared"),
        AlertKind("critical", "Look at the charger, and at its own log.", _WEEK_S),
    ),
    "security-notice": AlertKind("info", "If nobody expected this, look at the charger.", DAY_S),
    "profile-not-applied": AlertKind(
        "warning", "Test its limit under Commissioning, and try another kind of profile.", _WEEK_S
    ),
    "charger-busy": AlertKind("info", _CHECK_RECEIPT, DAY_S),
    "charger-removed": AlertKind("info", _CHECK_RECEIPT, DAY_S),
    "reading-after-end": AlertKind("info", _CHECK_RECEIPT, DAY_S),
    "no-arrival": AlertKind("info", _CHECK_RECEIPT, DAY_S),
    "no-departure": AlertKind("warning", _CHECK_RECEIPT, _WEEK_S),
    "unknown-group": AlertKind("warning", "Add the group, or correct the card or sender.", _WEEK_S),
    "request-refused": AlertKind("warning", "Tell whoever runs the back end.", DAY_S),
    "site-file-refused": AlertKind("warning", "Correct the file, and save it again.", None, True),
    **dict.fromkeys(
        ("access-file-refused", "credentials-file-refused", "connectors-file-refused"),
        AlertKind("warning", "Correct the file. The server's log has the cause.", None, True),
    ),
}


def kind_of(name: str) -> AlertKind:
    """Look a kind up. A notice may have a kind of its sender's own."""
    return _KINDS.get(name, _OTHER)
