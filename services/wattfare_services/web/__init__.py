"""The drivers' and the operator's pages and the HTTP API: a client of the public topics."""
