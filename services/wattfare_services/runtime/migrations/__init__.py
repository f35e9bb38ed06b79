"""The steps that lift stored data from each earlier version of its format to today's."""
