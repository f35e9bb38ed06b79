"""The runtime of `wattfare serve`, which keeps the topics in a SQLite file."""
