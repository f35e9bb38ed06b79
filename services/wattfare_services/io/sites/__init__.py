"""Reads, checks and drafts site files."""
