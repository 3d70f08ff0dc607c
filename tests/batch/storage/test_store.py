import errno
import os
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from batch.toy import Toy, contents, logistic, logistic_at, snapshot
from hypothesis import given
from hypothesis import strategies as st

import jaxchain as jc
from jaxchain._batch.chunks import Chunks
from jaxchain._batch.runner import run_batch
from jaxchain._batch.storage.metadata import crc32c

OVER = {"r": np.linspace(1, 2, 6)}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


def interrupted(store, over=OVER, at=4):
    with pytest.raises(KeyboardInterrupt):
        run_batch(Toy(fail_at=at), over, out=store, threads=1)


@given(st.lists(st.integers(0, 6), max_size=4), st.integers(1, 100))
def test_chunks_are_boxes_that_cover_the_rows_in_order(sizes, most):
    chunks = Chunks.of(sizes, most)
    numbers = np.arange(np.prod(sizes, dtype=int)).reshape(sizes)
    assert [row for n in range(len(chunks)) for row in chunks.rows(n)] == numbers.ravel().tolist()
    for n in range(len(chunks)):
        box = tuple(
            slice(i * size, (i + 1) * size) for i, size in zip(chunks.place(n), chunks.shape, strict=True)
        )
        assert numbers[box].ravel().tolist() == list(chunks.rows(n))
        assert len(chunks.rows(n)) <= most


@pytest.mark.parametrize(
    "over",
    [
        jc.sample(1001, r=(0.5, 2), K=(1, 3)),
        jc.grid(r=[0.5, 1, 2], K=np.linspace(1, 3, 301)),
        {"r": [], "K": []},
    ],
    ids=["sample", "grid", "no rows"],
)
def test_a_stored_sweep_equals_one_in_memory(store, over):
    stored = jc.sweep(logistic, over, 3, out=store)
    xr.testing.assert_identical(stored, jc.sweep(logistic, over, 3))
    xr.testing.assert_identical(stored, jc.load(store))
    with xr.open_zarr(store, chunks=None) as plain:
        assert plain["status"].dtype == np.int8
        exact = logistic_at(3, plain["r"], plain["K"]).transpose(*plain["status"].dims)
        np.testing.assert_allclose(plain["final"].sel(species="x"), exact, rtol=1e-5)


def test_a_job_with_no_batch_can_be_stored(store):
    xr.testing.assert_identical(run_batch(Toy(), None, out=store), run_batch(Toy(), None))


def test_the_result_is_read_only_when_it_is_used(store, monkeypatch):
    run_batch(Toy(), OVER, out=store)
    monkeypatch.chdir(store.parent)
    result = jc.load(store.name)
    monkeypatch.chdir(store)
    value = np.float64(-7).tobytes()
    (store / "double" / "c.0.0").write_bytes(value + crc32c(value))
    assert result["double"][0].item() == -7


def test_an_unfinished_store_says_so_and_resumes_only_what_is_missing(store):
    interrupted(store)
    with pytest.warns(jc.JaxchainWarning, match=r"unfinished: \d of 6 rows"):
        partial = jc.load(store).load()
    waiting = np.flatnonzero(partial["status"] == jc.Status.NOT_RUN).tolist()
    assert 4 in waiting and 0 not in waiting
    assert np.isnan(partial["double"][waiting]).all()
    job = Toy()
    xr.testing.assert_identical(run_batch(job, OVER, out=store, threads=2), run_batch(Toy(), OVER))
    assert sorted(job.ran) == waiting
    run_batch(again := Toy(), OVER, out=store)
    assert again.ran == []


def test_a_lost_or_cut_file_is_noticed_and_computed_again(store):
    run_batch(Toy(), OVER, out=store)
    whole = contents(store)
    (store / "double" / "c.1.0").unlink()
    (store / "r" / "c.3").write_bytes(b"")
    with pytest.warns(jc.JaxchainWarning, match="2 of 6 rows"):
        jc.load(store)
    run_batch(job := Toy(), OVER, out=store)
    assert sorted(job.ran) == [1, 3]
    assert contents(store) == whole


class Finishing(Toy):
    """Its finish rewrites a variable, so finishing twice would show."""

    def finish(self, dataset):
        double = dataset["double"].copy(data=dataset["double"].values + 1)
        return (
            dataset.assign(double=double, largest=double.max()).drop_vars("parity").assign_attrs(note="end")
        )


def test_a_crash_at_any_rename_leaves_a_store_that_resumes(tmp_path, monkeypatch):
    over, images = {"r": [1.0, 2.0]}, []

    def after_a_copy(rename):
        def copy_then_rename(self, target):
            if tmp_path / "run.zarr" in self.parents and ".staging" not in self.parent.parts:
                images.append(shutil.copytree(tmp_path / "run.zarr", tmp_path / f"{len(images)}.zarr"))
            return rename(self, target)

        return copy_then_rename

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", after_a_copy(Path.replace))
        patch.setattr(Path, "rename", after_a_copy(Path.rename))
        patch.setattr("jaxchain._batch.runner._WRITERS", 0)
        unbroken = run_batch(Finishing(), over, out=tmp_path / "run.zarr", threads=1)
    xr.testing.assert_identical(unbroken, run_batch(Finishing(), over))
    assert len(images) > 20
    for image in images:
        run_batch(Finishing(), over, out=image)
        assert contents(image) == contents(tmp_path / "run.zarr"), image.name


KILLED = """
import sys
import jaxchain as jc
from batch.toy import logistic
jc.sweep(logistic, jc.sample(400_000, r=(0.5, 2)), 3, out=sys.argv[1], threads=2)
"""


def test_a_sweep_killed_at_random_moments_resumes_bit_for_bit(tmp_path, store):
    chance, done = random.Random(0), lambda: len(list(store.glob("status/c.*")))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    for _ in range(3):
        goal = done() + chance.randint(1, 3)
        with subprocess.Popen([sys.executable, "-c", KILLED, store], env=environment) as child:
            while done() < goal and child.poll() is None:
                time.sleep(0.0005)
            time.sleep(chance.uniform(0, 0.003))
            child.kill()
        assert done() >= goal
        if goal <= 3:
            with pytest.warns(jc.JaxchainWarning, match="unfinished"):
                jc.load(store)
    for path in (store, tmp_path / "unbroken.zarr"):
        jc.sweep(logistic, jc.sample(400_000, r=(0.5, 2)), 3, out=path, threads=2)
    assert contents(store) == contents(tmp_path / "unbroken.zarr")


@jc.model(species={"x": 0.1}, params={"r": 1.0, "K": 2.0}, name="logistic")
def edited(t, u, p):
    return p.r * u * (1.000000001 - u / p.K)


@pytest.mark.parametrize(
    ("job", "over", "named"),
    [
        (Toy(edited), OVER, "the model's function has changed"),
        (Toy(logistic.with_params(K=3)), OVER, "the parameter 'K' is 2.0 there and 3.0 here"),
        (Toy(logistic.with_initial(x=1)), OVER, "the initial abundance of 'x' is 0.1 there and 1.0 here"),
        (Toy(t1=5.0), OVER, "the setting t1 is absent there and 5.0 here"),
        (Toy(), {"r": np.nextafter(OVER["r"], 9)}, "the list of values of 'r'"),
        (Toy(), {"K": OVER["r"]}, "swept names"),
        (Toy(), jc.grid(**OVER), "the kind of batch is rows there and grid here"),
    ],
)
def test_a_store_of_another_run_is_refused_and_untouched(store, job, over, named):
    interrupted(store)
    before = snapshot(store)
    with pytest.raises(jc.InputError, match=named):
        run_batch(job, over, out=store)
    assert snapshot(store) == before


def test_a_sweep_refuses_other_times_and_another_seed(store):
    jc.sweep(logistic, jc.sample(8, r=(1, 2), K=(1, 2)), 3, out=store)
    with pytest.raises(jc.InputError, match=r"seed is 0 there and 1 here.*t1 is 3.0 there and 4.0 here"):
        jc.sweep(logistic, jc.sample(8, 1, r=(1, 2), K=(1, 2)), 4, out=store)


def test_a_folder_that_is_not_a_store_is_refused_and_untouched(store):
    store.mkdir()
    (store / "thesis.txt").write_text("mine")
    with pytest.raises(jc.InputError, match="not the store of a jaxchain run"):
        run_batch(Toy(), OVER, out=store)
    assert [path.name for path in store.iterdir()] == ["thesis.txt"]


def test_a_second_writer_is_refused(store):
    class Nested(Toy):
        def run(self, values, rows):
            if rows.start == 0:
                with pytest.raises(jc.JaxchainError, match="Another run is writing"):
                    run_batch(Toy(), OVER, out=store)
            return super().run(values, rows)

    assert (run_batch(Nested(), OVER, out=store)["status"] == 0).all()


def test_a_store_that_is_removed_during_the_run_stops_it(store):
    class Removing(Toy):
        def run(self, values, rows):
            shutil.rmtree(store)
            return super().run(values, rows)

    with pytest.raises(jc.JaxchainError, match="is gone"):
        run_batch(Removing(), {"r": [1.0]}, out=store)


def test_a_full_disk_gives_a_clear_error_and_a_store_that_resumes(store, monkeypatch):
    write = Path.write_bytes

    def fill_up(self, data):
        if len(list(store.glob("status/c.*"))) >= 2:
            write(self, bytes(data)[:1])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(self, data)

    with monkeypatch.context() as patch, pytest.raises(jc.JaxchainError, match=r"disk is full.*resumes"):
        patch.setattr(Path, "write_bytes", fill_up)
        run_batch(Toy(), OVER, out=store, threads=1)
    assert not list(store.rglob("*partial*"))
    xr.testing.assert_identical(run_batch(job := Toy(), OVER, out=store), run_batch(Toy(), OVER))
    assert len(job.ran) <= 4


def test_a_run_that_cannot_fit_the_disk_is_refused_before_it_starts(store):
    axis = np.linspace(1, 2, 100_000)
    with pytest.raises(jc.JaxchainError, match="GB free"):
        run_batch(Toy(), jc.grid(r=axis, K=axis, x=axis), out=store)
    assert not store.exists()


def test_failed_rows_are_counted_over_the_whole_store(store):
    @jc.model(species={"y": 1.0}, params={"r": 1.0})
    def explosive(t, u, p):
        return p.r * u**2

    for _ in range(2):
        with pytest.warns(jc.JaxchainWarning, match="1 of 2 rows failed"):
            jc.sweep(explosive, {"r": [-1, 1]}, 2, out=store)


def test_a_store_with_other_numerics_is_returned_if_finished_and_else_says_that_it_holds_both(
    tmp_path, monkeypatch
):
    whole, begun = tmp_path / "whole.zarr", tmp_path / "begun.zarr"
    old = run_batch(Toy(), OVER, out=whole).load()
    interrupted(begun)
    now = int(old.attrs["numerics_version"])
    for module in ("layout", "storage.store"):
        monkeypatch.setattr(f"jaxchain._batch.{module}.NUMERICS_VERSION", now + 1)
    xr.testing.assert_identical(run_batch(Toy(), OVER, out=whole), old)
    with pytest.warns(jc.JaxchainWarning, match="rows of both"):
        mixed = run_batch(Toy(), OVER, out=begun)
    xr.testing.assert_equal(mixed, old)
    assert jc.load(begun).attrs["numerics_version"] == f"{now}, {now + 1}"
