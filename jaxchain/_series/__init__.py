"""Reading tables of observations, and the example data."""
