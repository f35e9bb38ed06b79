"""The files that Compose mounts, and scripts that run the same stack without Docker."""
