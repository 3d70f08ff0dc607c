"""Branches of periodic orbits, by orthogonal collocation."""
