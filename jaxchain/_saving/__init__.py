"""Saving any result to a file, and loading it again without the model's function."""
