"""Scripts that measure speed, memory and savings. Run one as `python -m benchmarks.NAME`."""
