"""The Monte Carlo study: every cycle, several times, under each controller."""
