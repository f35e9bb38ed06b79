"""wattfare's services, runtimes and command line. Only `wattfare_services.api` is public."""
