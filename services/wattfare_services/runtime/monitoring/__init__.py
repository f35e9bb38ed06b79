"""A worker's metrics, health check and log."""
