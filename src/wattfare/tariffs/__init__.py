"""What the utility charges: time-of-use periods, billing cycles and the bill."""
