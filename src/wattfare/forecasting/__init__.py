"""The inputs of the load and peak forecasts, and the models that are trained once."""
