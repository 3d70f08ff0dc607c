"""Where trajectories end up: attractors, their basins, orbit diagrams and Lyapunov exponents."""
