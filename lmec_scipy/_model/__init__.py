"""The description of a fit: parameters, data and noise."""
