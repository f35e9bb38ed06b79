"""Intake, the service that checks inbound events and puts them into the journal."""
