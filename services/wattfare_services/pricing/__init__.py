"""Pricing, the service that quotes each arrival, plans every car's power and commands chargers.

`handler.py` keeps the state up to date, and `decision.py` says what to publish: first any offer
from `quote.py`, then any plan from `plan.py`, and then the `setpoints.py` that follow from it.
"""
