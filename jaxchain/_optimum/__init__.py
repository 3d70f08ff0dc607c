"""The values that maximise a yield or a profit: at an equilibrium, or over a run."""
