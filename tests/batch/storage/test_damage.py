import random
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from batch.toy import Toy, contents

import jaxchain as jc
from jaxchain._batch.runner import run_batch
from jaxchain._batch.storage.metadata import crc32c

GRID = jc.grid(r=[1.0, 2.0], K=[3.0])
ROWS = {"r": [1.0, 2.0, 3.0]}


class Labelling(Toy):
    """As `attractor_map` does, it fills one variable at the end and adds a summary."""

    placeholders = frozenset({"parity"})

    def finish(self, dataset):
        double = dataset["double"].values
        labels = dataset["parity"].copy(data=(double[..., 0] > double.mean()).astype(np.int64))
        return dataset.assign(parity=labels, total=("label", [double.sum()])).assign_coords(label=[7])


class Shifting(Toy):
    def finish(self, dataset):
        return dataset.assign(double=dataset["double"].copy(data=dataset["double"].values + 1))


def harm(file, kind, chance):
    content = bytearray(file.read_bytes())
    if kind == "delete":
        return file.unlink()
    if kind == "cut":
        del content[chance.randrange(len(content)) :]
    elif kind == "zero":
        content = bytes(len(content))
    else:
        content[chance.randrange(len(content))] ^= 1 << chance.randrange(8)
    return file.write_bytes(content)


def loaded(store):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return jc.load(store).load(), " ".join(str(warning.message) for warning in caught)


def test_the_checksum_is_that_of_the_standard():
    assert crc32c(bytes(32)).hex() == "aa36918a"  # RFC 3720, B.4


@pytest.mark.parametrize("kind", ["delete", "cut", "flip"])
@pytest.mark.parametrize(("job", "over"), [(Labelling, GRID), (Toy, ROWS)], ids=["grid", "rows"])
def test_harm_to_any_file_of_a_run_is_named_never_read_and_repaired(tmp_path, job, over, kind):
    store, chance = tmp_path / "run.zarr", random.Random(0)
    truth, whole = run_batch(job(), over, out=store).load(), contents(store)
    for name in sorted(whole):
        harm(store / name, kind, chance)
        result, said = loaded(store)
        assert name in said or name == ".run", name
        good = (result["status"] == 0).values
        assert set(result["status"].values[~good]) <= {jc.Status.NOT_RUN}
        assert np.isnan(result["double"].values[~good]).all()
        if good.all():
            xr.testing.assert_identical(result, truth)
        elif good.any():
            rows = {result["status"].dims[0]: good.ravel()}
            xr.testing.assert_identical(result.isel(rows), truth.isel(rows))
        run_batch(again := job(), over, out=store)
        assert len(again.ran) <= 1 and contents(store) == whole, name


@pytest.mark.parametrize("kind", ["delete", "cut", "flip"])
def test_harm_to_any_file_of_a_saved_store_is_named(tmp_path, kind):
    truth, store, chance = run_batch(Toy(), ROWS), tmp_path / "saved.zarr", random.Random(1)
    jc.save(truth, store)
    for name, content in sorted(contents(store).items()):
        harm(store / name, kind, chance)
        if "/c." in name:
            with pytest.raises(jc.InputError, match=name):
                jc.load(store)
        else:
            result, said = loaded(store)
            assert name in said
            xr.testing.assert_identical(result, truth)
        (store / name).write_bytes(content)


def test_no_flipped_bit_of_the_metadata_changes_a_result(tmp_path):
    store, chance = tmp_path / "run.zarr", random.Random(2)
    truth, root = run_batch(Toy(), ROWS, out=store).load(), (store / "zarr.json").read_bytes()
    for _ in range(40):
        harm(store / "zarr.json", "flip", chance)
        xr.testing.assert_identical(loaded(store)[0], truth)
        (store / "zarr.json").write_bytes(root)
    (store / ".spare").unlink()
    (store / "zarr.json").write_bytes(root.replace(b"logistic", b"logistik"))
    with pytest.raises(jc.InputError, match=r"zarr\.json is damaged"):
        jc.load(store)


@pytest.mark.quick
def test_a_zeroed_chunk_fails_in_plain_xarray_too_and_reads_as_not_run(tmp_path):
    store = tmp_path / "run.zarr"
    run_batch(Toy(), ROWS, out=store)
    harm(store / "double" / "c.1.0", "zero", None)
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(store, chunks=None).load()
    with pytest.warns(jc.JaxchainWarning, match=r"double/c.1.0 is missing or changed. 1 of 3 rows"):
        assert jc.load(store)["status"].values.tolist() == [0, 4, 0]


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["delete", "zero"])
@pytest.mark.parametrize("options", [{}, {"check": False}, {"chunks": {}}])
def test_harm_after_loading_is_an_error_when_the_chunk_is_read(tmp_path, kind, options):
    run_batch(Toy(), ROWS, out=tmp_path / "run.zarr")
    result = jc.load(tmp_path / "run.zarr", **options)
    harm(tmp_path / "run.zarr" / "double" / "c.1.0", kind, None)
    assert result["double"][0].values.tolist() == [2]
    with pytest.raises(jc.InputError, match=r"double/c\.1\.0"):
        result.load()


def test_a_finish_that_replaced_its_own_input_is_repaired_by_running_every_row(tmp_path):
    store = tmp_path / "run.zarr"
    truth = run_batch(Shifting(), ROWS, out=store).load()
    shutil.rmtree(store / "species")
    xr.testing.assert_identical(run_batch(job := Shifting(), ROWS, out=store), truth)
    assert sorted(job.ran) == [0, 1, 2]
