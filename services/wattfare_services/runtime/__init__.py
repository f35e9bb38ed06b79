"""Runs the handlers: embedded in one process, or as workers on Apache Kafka."""
