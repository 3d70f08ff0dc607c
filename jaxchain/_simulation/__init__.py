"""Trajectories: one run, a sweep of many, and the risk of extinction in an ensemble."""
