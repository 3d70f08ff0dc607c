import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxchain as jc
from jaxchain._engines.program import Program
from jaxchain._engines.run import run_program
from jaxchain._engines.xla import devices, pool

SHARDED = """
import sys, jax, numpy as np, jaxchain as jc
from jaxchain._engines.xla import pool
advance, spread = pool.advance, set()
def watched(*args):
    result = advance(*args)
    spread.add(tuple(int(shard.data[0]) for shard in result[0].taken.addressable_shards))
    return result
pool.advance = watched
over = jc.sample(1003, K=(1, 6))
jc.sweep(jc.models.rosenzweig_macarthur, over, 30, ts=[10, 20], engine="diffrax", threads=1, out=sys.argv[1])
assert jax.device_count() == 4 and (251, 251, 251, 250) in spread, spread
stiff = jc.model(species={"x": 0.5}, params={"r": 1.0})(lambda t, u, p: p.r * u * (1 - u))
np.testing.assert_allclose(jc.sweep(stiff, jc.sample(19, r=(1e6, 2e6)), 100)["final"], 1, rtol=1e-5)
"""


def test_four_devices_give_what_one_gives(tmp_path):
    environment = os.environ | {
        "XLA_FLAGS": "--xla_force_host_platform_device_count=4",
        "JAX_PLATFORMS": "cpu",
    }
    subprocess.run([sys.executable, "-c", SHARDED, tmp_path / "r.nc"], env=environment, check=True)
    over = jc.sample(1003, K=(1, 6))
    alone = jc.sweep(jc.models.rosenzweig_macarthur, over, 30, ts=[10, 20], engine="diffrax")
    xr.testing.assert_identical(jc.load(tmp_path / "r.nc"), alone)


@dataclasses.dataclass(frozen=True)
class Count(Program):
    """Takes as many steps as its row says."""

    label: str = ""

    def start(self, row, shared):
        return jnp.zeros_like(row)

    def step(self, state, row, shared):
        return state + 1, state + 1 >= row

    def finish(self, state, row, shared):
        return {"steps": state}


def watch(monkeypatch, before):
    advance = pool.advance
    monkeypatch.setattr(pool, "advance", lambda *args: before(*args) or advance(*args))


def test_slow_rows_share_a_pool_and_hold_up_no_other(monkeypatch):
    calls = []
    watch(monkeypatch, lambda *args: calls.append(1))
    rows = np.where(np.arange(8192) % 256 == 0, 20_000.0, 1.0)  # one slow row in each pool's worth
    np.testing.assert_array_equal(run_program(Count(), rows, engine="diffrax")["steps"], rows)
    assert len(calls) <= 12  # 2,048 steps each; with no regrouping it would take 32 times as many


def test_blocks_halve_until_they_fit_the_device(monkeypatch):
    blocks, room = [], 3000

    def run_out(program, mesh, block, *rest):
        blocks.append(block)
        if block > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")

    watch(monkeypatch, run_out)
    rows = 1.0 + np.arange(5000) % 7
    for _ in range(2):
        np.testing.assert_array_equal(run_program(Count("halved"), rows, engine="diffrax")["steps"], rows)
    assert blocks == [8192, 4096, *[2048] * 6]
    room = 0
    with pytest.raises(jc.JaxchainError, match="even one row"):
        run_program(Count("halved"), rows, engine="diffrax")


def test_an_accelerator_gets_wide_blocks_within_its_memory(monkeypatch):
    shapes = []
    watch(monkeypatch, lambda program, mesh, block, state, *rest: shapes.append((block, len(state.done))))
    monkeypatch.setattr(devices, "on_accelerator", lambda: True)
    monkeypatch.setattr(devices, "block_bytes", lambda: 10 << 20)
    rows = 1.0 + np.arange(300_000) % 7
    np.testing.assert_array_equal(run_program(Count("wide"), rows, engine="diffrax")["steps"], rows)
    assert set(shapes) == {(1 << 18, 1 << 15)}


def test_auto_picks_diffrax_where_there_is_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = jc.model(species={"x": 1.0})(lambda t, u, p: -u)
    attrs = jc.sweep(model, {"x": []}, 1).attrs
    assert (attrs["engine"], attrs["engine_reason"]) == ("diffrax", "there is a GPU")
