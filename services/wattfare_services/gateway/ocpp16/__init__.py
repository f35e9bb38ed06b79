"""The gateway's adapter for OCPP 1.6J."""
