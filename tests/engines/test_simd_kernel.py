import dataclasses
import platform

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

import jaxchain as jc
from jaxchain._engines import run
from jaxchain._engines.program import Program, Record
from jaxchain._engines.simd import kernel, machine

pytestmark = pytest.mark.quick

ALLEE = jc.models.allee_refuge
OVER = jc.sample(300, a1=(1.5, 5), m=(0, 0.6), theta=(0.01, 0.8), A=(0, 0.1))


@dataclasses.dataclass(frozen=True)
class Collatz(Program):
    def start(self, row, shared):
        return row, 0

    def step(self, state, row, shared):
        n = jnp.where(state[0] % 2 == 0, state[0] // 2, 3 * state[0] + 1)
        return (n, state[1] + 1), n == 1

    def record(self, state, row, shared):
        return Record(True, state[1] - 1, jnp.stack([state[0] * 1.0]))

    def finish(self, state, row, shared):
        return {"steps": state[1]}


@pytest.mark.parametrize("engine", ["simd", "diffrax"])
def test_rows_of_very_different_lengths_each_get_their_own_results(engine):
    results = run.run_program(Collatz(), np.arange(2, 700), engine=engine, slots=5)
    for n, steps, records in zip(range(2, 700), results["steps"], results["records"], strict=True):
        orbit = []
        while n != 1:
            orbit.append(n := n // 2 if n % 2 == 0 else 3 * n + 1)
        assert steps == len(orbit)
        np.testing.assert_array_equal(records[:, 0], (orbit + [np.nan] * 5)[:5])


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="these are x86 CPUs")
@pytest.mark.parametrize("cpu", [machine.Machine("x86-64"), machine.Machine("haswell", "+avx,+avx2,+fma")])
def test_a_cpu_without_avx512_gets_the_same_bits(cpu, monkeypatch):
    if cpu.features and not machine.host().fuses:
        pytest.skip("this CPU cannot run AVX2 code")
    forced = ALLEE.with_forcing(A=jc.seasonal(0.3, 12))
    native = jc.sweep(forced, OVER, 50, keep=["final", "minimum"], engine="simd")
    monkeypatch.setattr(run, "host", lambda: cpu)
    assert jc.sweep(forced, OVER, 50, keep=["final", "minimum"], engine="simd").identical(native)


def test_kernels_compile_to_neon_without_calls_in_the_loop(monkeypatch):
    texts = []

    class Uncompiled:
        def __init__(self, functions, _):
            texts.append(machine.module_text(functions))

        def function(self, *_):
            return None

    monkeypatch.setattr(kernel, "Library", Uncompiled)
    monkeypatch.setattr(machine, "_architecture", lambda: "aarch64")
    row = jax.ShapeDtypeStruct((), float)
    kernel.Kernel(lambda x, _: {"y": jnp.exp(x) ** jnp.log(x)}, row, (), machine.Machine("generic"))
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple("aarch64-unknown-linux-gnu")
    except RuntimeError:
        pytest.skip("this llvmlite has no AArch64 back end")
    assembly = target.create_target_machine().emit_assembly(llvm.parse_assembly(texts[0]))
    assert "fmla" in assembly and "FPCR" in assembly.upper() and "\tbl\t" not in assembly


def test_a_row_does_not_depend_on_its_neighbours_the_chunks_or_the_threads():
    rows = OVER.rows(0, 300)
    whole = jc.sweep(ALLEE, rows, 200, engine="simd", threads=1)["final"].values
    picked = np.random.default_rng(0).integers(0, 300, 5000)
    shuffled = jc.sweep(ALLEE, {name: values[picked] for name, values in rows.items()}, 200, threads=3)
    np.testing.assert_array_equal(shuffled["final"].values, whole[picked])


def test_subnormals_are_flushed_inside_the_kernel_only():
    inside = run.run_program(lambda x, _: {"y": x * 1e-10}, np.array([1e-300]), engine="simd")["y"]
    assert inside[0] == 0
    assert np.float64(1e-300) * np.float64(1e-10) > 0


def test_a_missing_primitive_is_named_and_auto_falls_back():
    model = jc.model(species={"x": 0.5}, params={"r": 1})(lambda t, u, p: p.r * jax.scipy.special.erf(1 - u))
    with pytest.raises(jc.InputError, match="'erf'"):
        jc.sweep(model, {"r": [1.0]}, 50, engine="simd")
    result = jc.sweep(model, {"r": [1.0]}, 50)
    assert result.attrs["engine"] == "diffrax" and "'erf'" in result.attrs["engine_reason"]
    assert result["final"].item() == pytest.approx(1, rel=1e-5)
