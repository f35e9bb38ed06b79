"""The driver's pages. Forms do all the work, and a script only refreshes them."""
