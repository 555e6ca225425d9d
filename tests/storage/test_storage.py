import dataclasses
import io
import json
import os
import pickle
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import TESTS, X_NEW, run_script

import jbgp
from jbgp._model import Model, read_model
from jbgp._storage.archive import read_archive, write_archive

pytestmark = pytest.mark.quick
FIXTURES = TESTS / "saved"
SAVED = FIXTURES / "model-v1.jbgp"


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(assert_array_equal, found, expected)


def test_models_and_posteriors_come_back_whole(tmp_path, lasting_model, posterior):
    for original in (lasting_model, posterior):
        jbgp.save(original, tmp_path / "no-suffix")
        assert_same(jbgp.load(str(tmp_path / "no-suffix")), original)
        assert_same(pickle.loads(pickle.dumps(original)), original)
    assert [path.name for path in tmp_path.iterdir()] == ["no-suffix"]


@pytest.mark.parametrize("x64", ["0", "1"])
@pytest.mark.slow
def test_a_new_process_predicts_identically(tmp_path, model, posterior, x64):
    jbgp.save(model, tmp_path / "model")
    jbgp.save(posterior, tmp_path / "posterior")
    script = """
        import sys, jbgp, support
        model, posterior = map(jbgp.load, sys.argv[1:])
        print([jbgp.predict(model, support.X_NEW, posterior=p).mean.tolist() for p in (None, posterior)])
    """
    found = json.loads(run_script(script, tmp_path / "model", tmp_path / "posterior", JAX_ENABLE_X64=x64))
    assert_array_equal(found, [jbgp.predict(model, X_NEW, posterior=p).mean for p in (None, posterior)])


def test_a_model_can_be_loaded_inside_jit():
    found = jax.jit(lambda x: jbgp.predict(jbgp.load(SAVED), x).mean)(X_NEW)
    assert_allclose(found, jbgp.predict(jbgp.load(SAVED), X_NEW).mean, atol=1e-4)


def test_the_version_1_fixtures_still_open():
    model, posterior = jbgp.load(SAVED), jbgp.load(FIXTURES / "posterior-v1.jbgp")
    expected = json.loads((FIXTURES / "expected-v1.json").read_text())
    assert list(model.coef_names) == expected["coef_names"] and "Matern" in str(model.summary())
    assert_allclose([model.coef, model.stderr], [expected["coef"], expected["stderr"]], rtol=1e-10)
    assert_allclose(jbgp.predict(model, X_NEW).mean, expected["mean"], rtol=1e-9)
    assert_allclose(jbgp.predict(model, X_NEW, posterior=posterior).mean, expected["sampled_mean"], rtol=1e-7)
    assert_allclose(jbgp.condition(model).coef, model.coef, atol=1e-5)


def test_the_version_2_fixtures_still_open():
    """They have an evolving surface, an unknown start, a series effect, a covariate, a category, and no Z_t."""
    model, posterior = (jbgp.load(FIXTURES / f"{kind}-v2.jbgp") for kind in ("model", "posterior"))
    expected = json.loads((FIXTURES / "expected-v2.json").read_text())
    inputs = {"arm": list("cabc"), "x": X_NEW[:, 0]}
    for name, draws in (("mean", None), ("sampled_mean", posterior)):
        found = jbgp.predict(model, inputs, X_NEW > 0.5, posterior=draws, covariates={"heat": X_NEW}).mean
        assert_allclose(found, expected[name], atol=1e-9 if draws is None else 1e-3)
    assert (model.variance, model.persistent_theta[0], model.coef_names[2]) == (0, np.inf, "arm[c]")


def test_the_version_3_fixture_still_opens():
    """It has labelled steps, a covariate by row and one by step, and a box for one of its two inputs."""
    model = jbgp.load(FIXTURES / "model-v3.jbgp")
    expected = json.loads((FIXTURES / "expected-v3.json").read_text())
    later = pd.DataFrame(X_NEW > 0.5, columns=["week 5", "week 6"])
    covariates = {"age": X_NEW[:, 0], "heat": np.linspace(0, 1, 6)}
    assert_allclose(jbgp.predict(model, X_NEW, later, covariates=covariates).mean, expected["mean"], rtol=1e-9)
    training = read_model(model).training
    assert (training.covariate_directions, training.box_given) == (("row", "step"), (True, False))


def test_the_version_4_fixture_still_opens():
    """It takes the logarithm of one of its two inputs."""
    model = jbgp.load(FIXTURES / "model-v4.jbgp")
    expected = json.loads((FIXTURES / "expected-v4.json").read_text())
    assert_allclose(jbgp.predict(model, expected["inputs"]).mean, expected["mean"], rtol=1e-9)
    assert read_model(model).training.logged_names == ["x0"]


def as_version_2(path):
    header, arrays = read_archive(path)
    del header["covariate_directions"], header["box_given"], arrays["labels/step_texts"]
    write_archive(path, header | {"version": 2}, arrays)


def test_an_older_file_gets_its_meanings_from_its_data(tmp_path):
    (path := tmp_path / "model").write_bytes((FIXTURES / "model-v3.jbgp").read_bytes())
    as_version_2(path)
    model = jbgp.load(path)
    training = read_model(model).training
    assert (training.covariate_directions, training.box_given) == (("row", "step"), (True, False))
    later = pd.DataFrame(X_NEW > 0.5, columns=["week 5", "week 6"])
    with pytest.warns(jbgp.JbgpWarning, match="'week 5'"):
        jbgp.predict(model, X_NEW, later, covariates={"age": 0, "heat": 0})


def test_long_labels_come_back(tmp_path):
    prompts = pd.Categorical([letter * 400_000 for letter in "abc"] * 4)
    model = jbgp.fit({"prompt": prompts}, np.random.default_rng(0).random((12, 4)) < 0.5, fixed={"variance": 0})
    jbgp.save(model, tmp_path / "model")
    assert_same(jbgp.load(tmp_path / "model"), model)


def test_what_load_would_refuse_is_not_written(tmp_path, model):
    (path := tmp_path / "model").write_bytes(b"old")
    fitted = read_model(model)
    broken = Model(dataclasses.replace(fitted, alpha=np.nan * fitted.alpha))
    with pytest.raises(ValueError, match=r"was not saved, because jbgp.load would refuse it"):
        jbgp.save(broken, path)
    assert path.read_bytes() == b"old"


@pytest.mark.skipif(os.name != "posix", reason="other systems have no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions(tmp_path, model, mode):
    (path := tmp_path / "model").touch()
    usual = path.stat().st_mode
    path.chmod(mode)
    jbgp.save(model, path)
    jbgp.save(model, tmp_path / "new")
    assert path.stat().st_mode & 0o777 == mode and (tmp_path / "new").stat().st_mode == usual


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch, model):
    (path := tmp_path / "model").write_bytes(b"old")

    def full_disk(*_, **__):
        raise OSError("no space")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="no space"):
        jbgp.save(model, path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def rewritten(changes, compression=zipfile.ZIP_STORED):
    output = io.BytesIO()
    with zipfile.ZipFile(SAVED) as old, zipfile.ZipFile(output, "w", compression) as new:
        for name in old.namelist():
            if (content := changes.get(name, lambda same: same)(old.read(name))) is not None:
                new.writestr(name, content)
    return output.getvalue()


def npy(array=None, shape=None):
    output = io.BytesIO()
    if shape is None:
        np.save(output, array)
    else:
        np.lib.format.write_array_header_1_0(output, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return lambda _: output.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "not a jbgp file"),
        (lambda: SAVED.read_bytes()[:-200], "truncated"),
        (lambda: pickle.dumps({}), "not a jbgp file"),
        (lambda: rewritten({"jbgp.json": lambda _: None}), "no jbgp header"),
        (lambda: rewritten({"jbgp.json": lambda h: h.replace(b'"version": 1', b'"version": 5')}), "version 5.*upgrade"),
        (
            lambda: rewritten({"jbgp.json": lambda h: h.replace(b'"ar_order": 1', b'"ar_order": 9999999999')}),
            "lag orders",
        ),
        (lambda: rewritten({"mode/alpha.npy": npy(shape=(10**6, 10**6))}), "declares shape"),
        (lambda: rewritten({"mode/alpha.npy": npy(np.zeros(10**6))}, zipfile.ZIP_DEFLATED), "more data than it holds"),
        (lambda: rewritten({"mode/alpha.npy": npy(np.zeros((2, 2)))}), "mode/alpha has a size of 2"),
        (lambda: rewritten({"mode/alpha.npy": npy(np.array([{}]))}), "not numbers"),
        (lambda: rewritten({"mode/alpha.npy": lambda _: None}), "lacks 'mode/alpha'"),
    ],
)
def test_a_bad_file_gets_a_clear_error(tmp_path, content, message):
    (tmp_path / "bad").write_bytes(content())
    with pytest.raises(ValueError, match=message):
        jbgp.load(tmp_path / "bad")


@given(st.integers(0, 10**9))
def test_a_flipped_byte_is_refused_or_harmless(tmp_path_factory, place):
    content = bytearray(SAVED.read_bytes())
    content[place % len(content)] ^= 0xFF
    (path := tmp_path_factory.mktemp("flipped") / "model").write_bytes(content)
    try:
        found = jbgp.load(path)
    except ValueError as error:
        assert "damaged" in str(error)
    else:
        assert_same(found, jbgp.load(SAVED))
