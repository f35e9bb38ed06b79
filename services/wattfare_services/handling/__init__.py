"""What the three journal services share: the roster of sessions, and the shape of a handler."""
