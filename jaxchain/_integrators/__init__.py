"""Differential equations as row programs: adaptive steps, what a run keeps, and derivatives."""
