"""Simulated drivers and chargers: the replay, the study, their reports, and the live demo."""
