"""Stochastic differential equations as row programs."""
