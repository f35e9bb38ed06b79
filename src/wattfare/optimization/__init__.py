"""The linear program that plans the cars' power. docs/explanation/optimization.md writes it out."""
