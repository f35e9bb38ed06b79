"""The forecaster, the service that learns a site's load and peaks, and publishes forecasts."""
