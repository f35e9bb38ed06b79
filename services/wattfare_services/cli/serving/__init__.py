"""Wires the servers: `wattfare serve`, and the web service and the gateway on Kafka."""
