"""Billing, the service that publishes running peaks, receipts and each cycle's statement."""
