"""Reads interval data, such as a building's load in each quarter hour."""
