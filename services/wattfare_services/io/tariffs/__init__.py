"""Reads tariffs that are written in other formats than wattfare's."""
