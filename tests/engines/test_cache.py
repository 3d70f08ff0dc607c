import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxchain._engines.simd import cache, kernel, machine

pytestmark = pytest.mark.quick


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCHAIN_CACHE", str(tmp_path))
    return tmp_path / "kernels"


def squares():
    compiled = kernel.Kernel(lambda x, _: {"y": x * x}, jax.ShapeDtypeStruct((), float), (), machine.host())
    return compiled([np.arange(3.0)], [], 3, 0)["y"].tolist()


def test_code_is_generated_once(folder, monkeypatch):
    assert squares() == [0, 1, 4] and len(list(folder.iterdir())) == 1
    monkeypatch.setattr(machine.llvm.TargetMachine, "emit_object", lambda *_: pytest.fail("compiled again"))
    assert squares() == [0, 1, 4]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:99] + b"?" + data[100:]]
)
def test_a_damaged_file_is_replaced(folder, damage):
    squares()
    (file,) = folder.iterdir()
    whole = file.read_bytes()
    file.write_bytes(damage(whole))
    assert squares() == [0, 1, 4] and file.read_bytes() == whole


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="there are no POSIX permissions")
def test_what_others_could_write_is_not_run(folder):
    cache.write("a", b"code")
    assert cache.read("a") == b"code" and folder.stat().st_mode & 0o077 == 0
    (folder / "a").rename(folder / "b")
    assert cache.read("b") is None
    for loose in (folder / "a", folder):
        cache.write("a", b"code")
        loose.chmod(0o777)
        assert cache.read("a") is None


def test_the_oldest_files_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 300)
    for age, key in enumerate("abc"):
        cache.write(key, b"x" * 100)
        os.utime(folder / key, (age, age))
    assert sorted(file.name for file in folder.iterdir()) == ["b", "c"]


def test_a_cache_that_is_off_or_cannot_be_written_costs_only_time(folder, monkeypatch):
    folder.write_text("a file is in the way")
    assert squares() == [0, 1, 4]
    monkeypatch.setenv("JAXCHAIN_CACHE", "off")
    monkeypatch.chdir(folder.parent)
    assert squares() == [0, 1, 4] and os.listdir() == ["kernels"]


def test_a_plain_run_does_not_import_diffrax():
    code = "import sys, jaxchain as jc; jc.simulate(jc.models.lotka_volterra, 1); "
    code += "sys.exit('diffrax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
