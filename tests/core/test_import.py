import subprocess
import sys

import jaxchain as jc


def test_a_fresh_process_gets_float64_and_no_plotting_or_dask():
    script = (
        "import sys, jaxchain as jc\n"
        "assert jc.models.lotka_volterra.rhs([1, 1]).dtype == 'float64'\n"
        "jc.simulate, jc.sweep, jc.equilibria\n"
        "assert not {'matplotlib', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_public_name_loads_and_is_documented():
    assert len(jc.__all__) > 20
    assert [name for name in jc.__all__ if not getattr(jc, name).__doc__] == []
