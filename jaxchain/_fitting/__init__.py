"""Fitting models to observed series and to target equilibria."""
