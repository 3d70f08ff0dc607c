"""Analyses of trajectories."""
