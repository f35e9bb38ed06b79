"""Plays recorded drivers and their chargers through the public topics."""
