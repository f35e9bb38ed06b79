"""Reads any table as people and programs save it, with its numbers, times and zones."""
