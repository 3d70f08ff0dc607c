"""Models composed at random, and SciPy's answers for them."""
