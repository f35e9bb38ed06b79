"""The entry point of the `wattfare` command."""

import gc
import sys

from wattfare_services.garbage_collection import collecting_rarely


@collecting_rarely()
def main() -> None:
    """Run the command. Bad input gives one message, and the exit code 2."""
    # Imported in here, where the collector does not slow the start down.
    from wattfare.errors import InputError
    from wattfare_services.cli.app import app
    from wattfare_services.cli.terminal import fail

    try:
        app()
    except InputError as error:
        fail(error)
        sys.exit(2)
    finally:
        # Or Python would search all that a replay has made for cycles, only to exit.
        gc.freeze()
