"""The ranges that parameters of the built-in models share."""

import math

POSITIVE = (0.0, math.inf)
FRACTION = (0.0, 1.0)
