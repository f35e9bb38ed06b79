"""Links between a live site and outside systems, each a client of the public topics."""
