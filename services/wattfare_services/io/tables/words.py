"""The words in columns' names, in English and the languages of the larger charging networks.

They are matched in lower case and without accents. A false match is harmless unless the column
holds the right values.
"""

import re

from wattfare_services.io.tables.table import plain

START = (
    r"start|begin|debut|demarr|inici|inizio|arriv|ankunft|anfang|aankomst|llegada|entry|entrada"
    r"|connect|connex|conexi|plug|gesteckt|tilkobl|check ?in|opened|aloit|\b(from|von|fra|van|in)\b"
)
END = (
    r"(?<!v)(?<!week)(?<!cal)end|stop|finish|\bfin|fin$|slut|eind|\bfim|termin|until|done|complet"
    r"|closed|depart|leav|left|abfahrt|vertrek|salida|exit|disconnect|deconnex|desconex|unplug"
    r"|plug(ged)? ?out|abgesteckt|frakobl|check ?out|lopet|\b(to|bis|til|tot|out)\b"
)
# The Nordic word for time, which "chargepointid" does not hold.
NORDIC_TIME = r"(\b|start|slutt?|stopp?|ladd?e?)tid"
TIME = (
    r"date|time|datum|fecha|dat[ao]|jour|heure|hour|zeit|tijd|hor[ao]|\bora\b|day|\btag\b|\bdag\b"
    rf"|when|{NORDIC_TIME}"
)
ENERGY = (
    r"energ|k ?wh|wh\b|watt ?hour|consum|consomm|verbrauch|verbruik|f[oa]rbru|usage|volume|menge"
    r"|deliver|charged"
)
METER = r"meter|register|zahler|index|compteur|reading|maler|cumul"
UNIT = r"^(units?|uom|unit of measure(ment)?|einheit|unite|unidad|eenheid|enhet)$"


def says(pattern: str, name: str) -> bool:
    """Whether a column's name has any of the words of a pattern."""
    return re.search(pattern, plain(name)) is not None
