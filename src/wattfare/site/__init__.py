"""A site's settings: its chargers, circuits and building, and how it prices and plans."""
