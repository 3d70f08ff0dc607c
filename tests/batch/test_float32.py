import numpy as np
import pytest

import jaxchain as jc
from jaxchain._engines.xla import pool

MODEL = jc.models.allee_refuge


def test_float32_computes_in_float32_and_is_close(monkeypatch):
    advance, programs = pool.advance, []
    monkeypatch.setattr(
        pool, "advance", lambda *args: programs.append(advance.lower(*args)) or advance(*args)
    )
    over = jc.sample(256, a1=(1.5, 5), m=(0, 0.6), theta=(0.01, 0.8), A=(0, 0.1))
    single = jc.sweep(MODEL, over, 200, dtype="float32")
    assert programs and "f64" not in programs[0].as_text()
    assert (single["final"].dtype, single.attrs["dtype"], single.attrs["engine"]) == (
        "f4",
        "float32",
        "diffrax",
    )
    error = np.abs(single["final"] - jc.sweep(MODEL, over, 200, rtol=1e-10)["final"]).max("species")
    assert error.median() < 1e-6 and error.quantile(0.99) < 3e-4
    assert jc.sweep(MODEL, over, 200)["final"].dtype == np.float64


@pytest.mark.parametrize(
    ("over", "options", "words"),
    [
        ({"a1": [2]}, {"rtol": 1e-7}, "cannot reach rtol = 1e-07"),
        ({"a1": [2]}, {"engine": "simd"}, "float64 only"),
        ({"a1": [2]}, {"t0": 1999.0}, "starts so late"),
        ({"a1": [2]}, {"dtype": "float16"}, "dtype must be"),
        ({"a1": [2]}, {"dtype": "single precision"}, "dtype must be"),
        ({"x": [1, 1e-50]}, {}, "'x' reaches a size of 1e-50"),
    ],
)
def test_what_float32_cannot_do_is_refused(over, options, words):
    with pytest.raises(jc.InputError, match=words):
        jc.sweep(MODEL, over, 2000, **{"dtype": "float32", **options})
