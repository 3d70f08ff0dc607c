import pytest

import jaxchain as jc


@pytest.fixture(scope="session")
def logistic():
    return jc.model(species={"x": 0.1}, params={"r": 1.0, "K": 1.0})(lambda t, u, p: p.r * u * (1 - u / p.K))
