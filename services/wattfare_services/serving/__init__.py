"""The processes that listen: `wattfare serve`, and the web service and the gateway on Kafka."""
