"""Fits to communities that were observed at rest."""
