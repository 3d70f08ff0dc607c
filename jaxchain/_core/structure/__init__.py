"""The one trace of a model's function, and what is read from it."""

from .facts import Group, Structure, Switch, Total

__all__ = ["Group", "Structure", "Switch", "Total"]
