"""Reads recorded charging sessions, and finds out what each column of an export means."""
