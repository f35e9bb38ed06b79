"""The `wattfare` command."""

from wattfare_services.cli.entry import main

__all__ = ["main"]
