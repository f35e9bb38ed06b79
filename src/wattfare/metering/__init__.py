"""Turns what meters have shown into each session's energy, and into load by quarter hour.

A meter's observations are stored, and all else is worked out from them in three steps. `runs`
decides which counts are believed. `stretches` cuts the believed energy where sessions begin and
end. `shares` says how much of each stretch is billed, disputed or unassigned. `ledger` holds a
meter's observations, and takes those steps again wherever one is added.
"""
