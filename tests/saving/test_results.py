"""Every kind of result comes back from a file as it was, and needs no model to print or plot."""

import dataclasses
import json
import math
import pickle
from collections.abc import Mapping

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from batch.toy import logistic, logistic_at
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import jaxchain as jc
from jaxchain._saving.classes import class_named, name_of
from jaxchain._saving.decode import Decoder
from jaxchain._saving.encode import Encoder

MODEL = jc.models.rosenzweig_macarthur
ENDINGS = ("json", "nc", "zarr")


def assert_same(new, old):
    """The public content of two results."""
    if isinstance(old, jc.Model):
        assert (repr(new), new.species, new.citation) == (repr(old), old.species, old.citation)
        assert_same(new._params, old._params)
    elif dataclasses.is_dataclass(old):
        assert type(new) is type(old) and repr(new) == repr(old)
        for field in dataclasses.fields(old):
            if not field.name.startswith("_"):
                assert_same(getattr(new, field.name), getattr(old, field.name))
    elif isinstance(old, pd.DataFrame):
        pd.testing.assert_frame_equal(new, old, check_exact=True)
    elif isinstance(old, xr.Dataset):
        xr.testing.assert_identical(new, old)
    elif isinstance(old, Mapping):
        assert list(new) == list(old)
        assert_same(list(new.values()), list(old.values()))
    elif isinstance(old, list | tuple):
        assert type(new) is type(old)
        for pair in zip(new, old, strict=True):
            assert_same(*pair)
    elif isinstance(old, str):
        assert new == old and (type(new) is type(old) or isinstance(old, np.str_))
    else:
        np.testing.assert_array_equal(new, np.asarray(old), strict=True)


def reloaded(result, path, **options):
    jc.save(result, path, **options)
    return jc.load(path)


def picture(draw, result):
    figure = draw(result).figure
    figure.canvas.draw()
    pixels = np.array(figure.canvas.buffer_rgba())
    plt.close(figure)
    return pixels


@pytest.fixture(scope="module")
def fit():
    times = np.linspace(0, 8, 17)
    counts = logistic_at(times, 1.2) * np.random.default_rng(0).lognormal(0, 0.05, 17)
    return jc.fit(logistic, pd.DataFrame({"x": counts}, pd.Index(times, name="day")), {"r": (0.1, 5)})


RESULTS = {
    "equilibria": (lambda fit: jc.equilibria(MODEL), None),
    "equilibrium": (lambda fit: jc.equilibria(MODEL)[0], jc.plot.eigenvalues),
    "attractor": (lambda fit: jc.attractor(MODEL), None),
    "permanence": (lambda fit: jc.permanence(MODEL), None),
    "diagram": (lambda fit: jc.bifurcations(MODEL, "K", (0.5, 4)), jc.plot.bifurcations),
    "curves": (
        lambda fit: jc.bifurcation_curves(MODEL, {"K": (0.5, 4), "d": (0.1, 0.4)}),
        jc.plot.bifurcation_curves,
    ),
    "target": (lambda fit: jc.fit_equilibrium(MODEL, {"x": 1.5, "y": 1.0}, ["K", "d"]), None),
    "fit": (lambda fit: fit, jc.plot.fit),
    "list": (lambda fit: [fit.residuals, xr.Dataset({"v": ("row", [np.inf])}, {"row": ["a"]})], None),
    "best harvest": (lambda fit: jc.maximize(logistic, lambda t, u, p: u[0], {"K": (1, 3)}), None),
    "profile": (lambda fit: fit.profile("r"), jc.plot.profile),
    "bootstrap": (lambda fit: fit.bootstrap(), None),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_comes_back_whole_and_prints_and_plots_as_it_did(tmp_path, fit, name):
    make, draw = RESULTS[name]
    result = loaded = make(fit)
    for ending in ENDINGS:  # each from the last, so what was loaded can be saved too
        loaded = reloaded(loaded, tmp_path / f"result.{ending}")
        assert_same(loaded, result)
    assert_same(pickle.loads(pickle.dumps(loaded)), result)
    if hasattr(result, "to_dict"):
        assert loaded.to_dict() == result.to_dict()
    if draw is not None:
        np.testing.assert_array_equal(picture(draw, loaded), picture(draw, result))


def test_what_needs_the_function_says_so(tmp_path, fit):
    loaded = reloaded(fit, tmp_path / "fit.json", band=False)
    uses = [
        lambda: loaded.predict([1.0]),
        lambda: loaded.profile("r"),
        loaded.bootstrap,
        lambda: loaded.model.rhs([1.0]),
        lambda: jc.simulate(loaded.model, 1),
        lambda: jc.sweep(loaded.model, {"r": [1.0]}, 1),
        lambda: jc.equilibria(loaded.model),
        lambda: jc.plot.fit(loaded, t1=20),
    ]
    for use in uses:
        with pytest.raises(jc.InputError, match="needs the model's function"):
            use()
    with pytest.warns(jc.JaxchainWarning, match="without its confidence band"):
        jc.plot.fit(loaded)
    np.testing.assert_array_equal(picture(jc.plot.residuals, loaded), picture(jc.plot.residuals, fit))
    assert logistic.with_params(**loaded.model.params).params["r"] == fit.estimates["r"]
    plt.close("all")


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_trajectory_loads_as_a_dataset_with_its_settings_and_plots(tmp_path, ending):
    path = jc.simulate(MODEL.with_initial(y=0), 10, ts=[0, 2, 5], rtol=1e-7)
    loaded = reloaded(path, tmp_path / f"path.{ending}")
    for name in ("states", "log_states", "final", "steps", "status"):
        np.testing.assert_array_equal(loaded[name], getattr(path, name))
    assert loaded["log_states"][0, 1] == -np.inf and json.loads(loaded.attrs["settings"])["rtol"] == 1e-7
    for draw in (jc.plot.time_series, jc.plot.phase_portrait)[: 1 + (ending == "json")]:
        np.testing.assert_array_equal(picture(draw, loaded), picture(draw, path))
    jc.save(loaded, tmp_path / "path.csv")
    assert list(pd.read_csv(tmp_path / "path.csv")) == ["time", "states_x", "states_y", "status"]


@pytest.mark.quick
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_dataset_keeps_its_infinities_and_attributes(tmp_path, ending):
    values = {"f": ("row", [np.inf, -np.inf, np.nan], {"top": np.inf}), "one": np.inf}
    values["c"] = ("row", [complex(1, np.inf), 2, 3])
    result = xr.Dataset(values, attrs={"never": np.inf, "none": None, "run": "mine", "nested": {"a": [1]}})
    loaded = reloaded(result, tmp_path / f"r.{ending}")
    xr.testing.assert_identical(
        loaded, result.assign_attrs(format_version=2, jaxchain_version=jc.__version__)
    )
    assert result["f"].attrs == {"top": np.inf}
    if ending == "json":
        strict = json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
        assert strict["data_vars"]["f"]["data"] == [None] * 3


NUMBERS = arrays.arrays(
    st.sampled_from(["f8", "f4", "c16", "i8", "u1", "?", "M8[s]"]),
    arrays.array_shapes(min_dims=0, min_side=0),
)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**62), 2**62)
    | st.floats()
    | st.complex_numbers()
    | st.text()
    | NUMBERS,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(st.sampled_from(["type", "values", 1, (2, "a")]), inner)
    ),
    max_leaves=8,
)


@pytest.mark.quick
@given(VALUES)
def test_any_plain_value_survives_strict_json(value):
    assert_same(Decoder([], {}).value(json.loads(json.dumps(Encoder().tree(value), allow_nan=False))), value)


def test_formulas_come_back_as_formulas(tmp_path):
    algebra = jc.symbolic(MODEL)
    loaded = reloaded(algebra, tmp_path / "algebra.json")
    assert (loaded.symbols, loaded.jacobian) == (algebra.symbols, algebra.jacobian)
    for new, old in zip(loaded.equilibria, algebra.equilibria, strict=True):
        assert (new.state, new.exists, new.stable_if) == (old.state, old.exists, old.stable_if)
    assert loaded.to_dict() == algebra.to_dict()


def test_a_report_comes_back_with_each_of_its_results(tmp_path):
    report = jc.report(logistic)
    loaded = reloaded(report, tmp_path / "report.json")
    assert repr(loaded) == repr(report) and loaded.to_dict() == report.to_dict()
    assert_same(loaded.results, report.results)


@pytest.mark.quick
def test_a_pytree_parameter_keeps_its_form(tmp_path):
    rates = {"birth": np.array([1.0, 2.0]), "death": (0.5, "fixed")}
    model = jc.model(species={"x": 1.0}, params={"k": rates})(lambda t, u, p: u * (p.k["birth"][0] - u))
    loaded = reloaded(jc.equilibria(model), tmp_path / "e.json").model.params["k"]
    assert jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), loaded) == {
        "birth": [1, 2],
        "death": (0.5, "fixed"),
    }


@pytest.fixture
def edited(tmp_path):
    """Load a saved profile after a change to its tree."""
    profile = jc.Profile("r", 1.0, np.ones(2), np.ones(2), 3.84, 0.95, (0.5, math.inf), (True, False))
    jc.save(profile, tmp_path / "p.json")

    def load(change):
        content = json.loads((tmp_path / "p.json").read_text())
        change(content["saved_result"]["result"])
        (tmp_path / "q.json").write_text(json.dumps(content))
        return jc.load(tmp_path / "q.json")

    return load


@pytest.mark.quick
def test_fields_may_come_and_go_and_a_class_may_move(edited):
    assert edited(lambda tree: tree["fields"].update(later={"type": "new.Kind"})).interval == (0.5, math.inf)
    assert isinstance(edited(lambda tree: tree.update(type="_elsewhere.Profile")), jc.Profile)
    earlier = edited(lambda tree: tree["fields"].pop("closed"))
    assert "no upper limit" in repr(earlier)
    with pytest.raises(jc.InputError, match="had no 'closed'"):
        earlier.closed[0]


@pytest.mark.quick
@pytest.mark.parametrize("name", ["subprocess.Popen", "_batch.storage.writer.Writer", "_core.model.Model"])
def test_a_file_can_name_only_the_packages_records(edited, name):
    with pytest.raises(jc.InputError, match="does not know"):
        edited(lambda tree: tree.update(type=name))


def test_every_public_result_class_is_on_the_list():
    classes = [getattr(jc, name) for name in jc.__all__]
    records = [cls for cls in classes if isinstance(cls, type) and dataclasses.is_dataclass(cls)]
    assert len(records) > 15 and [class_named(name_of(cls)) for cls in records] == records


@pytest.mark.quick
def test_what_cannot_be_saved_is_refused_or_named(tmp_path, edited):
    profile = edited(lambda tree: None)
    for result, name, words in [
        (profile, "p.csv", "export"),
        (MODEL, "m.json", "not Model"),
        (3, "n.nc", "not int"),
    ]:
        with pytest.raises(jc.InputError, match=words):
            jc.save(result, tmp_path / name)
    with pytest.warns(jc.JaxchainWarning, match=r"left out: level \(object\)"):
        Encoder().document({"level": object()})
