"""Risk and warning signs in models with noise."""
