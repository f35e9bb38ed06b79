"""The `wattfare` command."""

from wattfare_services.cli.app import main

__all__ = ["main"]
