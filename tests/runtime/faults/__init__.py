"""The production workers under seeded faults, on a simulated broker and a simulated clock."""
