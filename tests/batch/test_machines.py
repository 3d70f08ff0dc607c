"""Clusters, containers and Windows. What this machine lacks is stood in for."""

import errno
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from batch.toy import Toy

import jaxchain as jc
from jaxchain._batch import limits
from jaxchain._batch.runner import run_batch
from jaxchain._batch.storage.store import Store
from jaxchain._core.files import write_text

OVER = {"r": [1.0, 2.0, 3.0]}
GB = 10**9

GROUPS = {
    "slurm with v1": (
        "5:memory:/slurm/job_7/step_0\n4:cpu,cpuacct:/slurm/job_7/step_0\n0::/",
        ["/ {}/m rw - cgroup cgroup rw,memory", "/ {}/c rw - cgroup cgroup rw,cpu,cpuacct"],
        {
            "m/slurm/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096,
            "m/slurm/job_7/memory.limit_in_bytes": GB,
            "m/slurm/job_7/memory.stat": f"total_cache {GB}\ntotal_rss {GB // 4}",
            "c/slurm/job_7/step_0/cpu.cfs_quota_us": -1,
            "c/slurm/job_7/step_0/cpu.cfs_period_us": 100000,
            "c/slurm/cpu.cfs_quota_us": 250000,
            "c/slurm/cpu.cfs_period_us": 100000,
        },
    ),
    "nested v2": (
        "0::/job/task",
        ["/ {}/a\\040b rw shared:9 - cgroup2 cgroup2 rw"],
        {
            "a b/job/task/memory.max": "max",
            "a b/job/task/cpu.max": "max 100000",
            "a b/job/memory.max": GB,
            "a b/job/memory.stat": f"anon {GB // 4}\nfile {GB}",
            "a b/job/cpu.max": "300000 100000",
        },
    ),
    "container that sees its own part": (
        "0::/docker/abc",
        ["/docker/abc {}/u rw - cgroup2 cgroup2 rw"],
        {"u/memory.max": GB, "u/memory.stat": f"anon {GB // 4}", "u/cpu.max": "150000 50000"},
    ),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", GROUPS)
def test_the_limits_of_control_groups_are_respected(tmp_path, monkeypatch, name):
    own, mounts, files = GROUPS[name]
    table = "\n".join(f"36 27 0:32 {line.format(tmp_path)}" for line in mounts)
    for file, content in {**files, "cgroup": own, "mountinfo": table}.items():
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(f"{content}\n")
    monkeypatch.setattr(limits, "_PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (limits.free_memory(), limits.available_cores()) == (0.75 * GB, 3)
    with pytest.raises(jc.InputError, match=r"would take 1.7 GB.*0.8 GB.*run.zarr"):
        run_batch(Toy(), jc.grid(r=np.ones(10_000), K=np.ones(10_000)))


@pytest.mark.quick
def test_a_row_too_large_to_work_on_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxchain._batch.memory.free_memory", lambda: 40)
    with pytest.raises(jc.InputError, match="One row would take"):
        run_batch(Toy(), OVER, out=tmp_path / "run.zarr")
    assert not (tmp_path / "run.zarr").exists()


class Centring(Toy):
    def finish(self, dataset):
        return dataset.assign(mean=dataset["double"].values.mean())


@pytest.mark.quick
@pytest.mark.parametrize("appears", [True, False])
def test_a_chunk_that_nfs_does_not_show_yet_is_waited_for(tmp_path, monkeypatch, appears):
    store, read, finish, tries = tmp_path / "run.zarr", Path.read_bytes, Store.finish, []

    def believed_absent(file):
        if file == store / "double" / "c.1.0" and (tries.append(file) or len(tries) < 3 or not appears):
            raise FileNotFoundError(errno.ENOENT, "No such file or directory")
        return read(file)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", believed_absent)
        patch.setattr(Store, "finish", lambda self, remote: finish(self, remote=True))
        if appears:
            assert run_batch(Centring(), OVER, out=store)["mean"] == 4
        else:
            patch.setattr("jaxchain._batch.storage.store._NFS_SECONDS", 0.3)
            with pytest.raises(jc.JaxchainError, match=r"double/c\.1\.0.*resumes"):
                run_batch(Centring(), OVER, out=store)
    assert run_batch(job := Centring(), OVER, out=store)["mean"] == 4 and job.ran == []


@pytest.mark.quick
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_killed_runs_lock_names_its_holder_and_can_be_cleared(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    class Killed(Toy):
        def run(self, values, rows):
            shutil.copytree(tmp_path / "live.zarr", store)
            raise KeyboardInterrupt

    store = tmp_path / "run.zarr"
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(socket, "gethostname", lambda: "node17")
        run_batch(Killed(), {"r": [1.0]}, out=tmp_path / "live.zarr")
    with pytest.raises(jc.JaxchainError, match=rf"process {os.getpid()} on node17.*delete") as refusal:
        run_batch(Toy(), {"r": [1.0]}, out=store)
    os.remove(str(refusal.value).split("delete ")[1].split(" and repeat")[0])
    assert run_batch(Toy(), {"r": [1.0]}, out=store)["double"] == 2


@pytest.mark.quick
def test_stores_are_written_under_the_rules_of_windows(tmp_path, monkeypatch):
    replace = Path.replace

    def never_onto_a_folder(self, target):
        if Path(target).is_dir():
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", never_onto_a_folder)
    names = ["con", "AUX", "Com1", "nul"]
    model = jc.model(species={"x": 1.0}, params=dict.fromkeys(names, 1.0))(lambda t, u, p: -u)
    over, stores = {name: [1.0] for name in names}, [tmp_path / "run.zarr", tmp_path / "saved.zarr"]
    for store in stores:
        store.mkdir()
    jc.save(result := run_batch(Toy(model), over, out=stores[0]), stores[1])
    for store in stores:
        assert not {*names} & {*os.listdir(store)}
        xr.testing.assert_identical(jc.load(store), run_batch(Toy(model), over))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        for name in ("aux.csv", "12:30.csv"):
            with pytest.raises(jc.InputError, match="Windows allows no file"):
                jc.save(result, tmp_path / name)


@pytest.mark.quick
@pytest.mark.parametrize(
    "pieces", [["a,b\n"], ["größe\n", "1\n"], ["a\n", "123456789\n" * 250_000, "λ\n", "2\n"]]
)
def test_a_csv_has_a_byte_order_mark_only_if_it_is_not_ascii(tmp_path, pieces):
    text = "".join(pieces)
    for name, encoding in [("t.csv", "ascii" if text.isascii() else "utf-8-sig"), ("t.tex", "utf-8")]:
        write_text(tmp_path / name, iter(pieces))
        assert (tmp_path / name).read_bytes() == text.encode(encoding)
    assert pd.read_csv(tmp_path / "t.csv").columns[0] == text.split()[0].split(",")[0]


FORKED = """
import os, signal, sys
import jaxchain as jc
from batch.toy import logistic

def in_a_child(call):
    if not (child := os.fork()):
        signal.alarm(120)
        try:
            call()
            print("worked", flush=True)
        except jc.JaxchainError as error:
            print(error, flush=True)
        os._exit(0)
    os.waitpid(child, 0)

in_a_child(lambda: jc.simulate(logistic, 1))
jc.simulate(logistic, 1)
in_a_child(lambda: jc.simulate(logistic, 1))
in_a_child(lambda: jc.sweep(logistic, {"r": [1.0]}, 1, engine="xla"))
in_a_child(lambda: jc.sweep(logistic, {"r": [1.0]}, 1, engine="simd"))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_child_works_or_is_told_to_spawn():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    lines = subprocess.run(
        [sys.executable, "-c", FORKED], env=environment, capture_output=True, text=True
    ).stdout
    assert ["spawn" if "spawn" in line else line for line in lines.splitlines()] == [
        "worked",
        "spawn",
        "spawn",
        "worked",
    ]
