"""Every reader, writer and download."""
