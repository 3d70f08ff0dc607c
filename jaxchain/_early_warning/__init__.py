"""Signs of a coming transition, predicted from a model or measured in a series."""
