"""Finding equilibria, judging their stability and mapping it."""
