"""Runs the services' handlers: in memory, on SQLite, or as workers on Apache Kafka."""
