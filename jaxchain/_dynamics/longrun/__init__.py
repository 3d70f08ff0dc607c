"""Following trajectories until it is clear where they end up."""
