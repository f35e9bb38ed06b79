"""Apache Kafka's settings, and a script that runs it without Docker."""
