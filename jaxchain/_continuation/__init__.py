"""Branches of equilibria and cycles in one parameter, and curves of bifurcations in two."""
