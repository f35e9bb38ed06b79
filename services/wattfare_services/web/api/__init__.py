"""The HTTP API, for a charging back end that does not speak Kafka."""
