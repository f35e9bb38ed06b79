"""A physical site around the real gateway and services, and the rule that its limits hold."""
