"""Turns meter registers into energy, and energy into load by quarter hour."""
