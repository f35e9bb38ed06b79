"""The operator's pages and downloads."""
