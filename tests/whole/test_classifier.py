"""`jbgp.sklearn.GPClassifier` keeps the meaning of the user's columns and rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone

import jbgp
from jbgp.sklearn import GPClassifier

GENERATOR = np.random.default_rng(0)
X = pd.DataFrame(GENERATOR.random((60, 2)), [f"run{row}" for row in range(60)], ["age", "heat"])
Y = pd.Series(GENERATOR.random(60) < expit(3 * np.sin(6 * X["heat"])), X.index)
PADDED = X.assign(dose=1.0)[["dose", "age", "heat"]]
HELD = {"variance": 2.0, "theta": [np.inf, 0.1]}


def fitted_without_first_column(inputs, **options):
    with pytest.warns(UserWarning, match=r"\[0\] are constant"):
        return GPClassifier(**options).fit(inputs, Y.to_numpy())


@pytest.mark.parametrize(
    ("inputs", "theta"),
    [
        (PADDED, {"age": np.inf, "heat": 0.1, "dose": 5.0}),
        (PADDED, pd.Series({"heat": 0.1, "age": np.inf})),
        (PADDED, {"x1": np.inf, "x2": 0.1}),
        (PADDED.to_numpy(), {"x1": np.inf, "x2": 0.1}),
        (PADDED.to_numpy(), {1: np.inf, 2: 0.1}),
        (PADDED.to_numpy(), [5.0, np.inf, 0.1]),
        (PADDED.to_numpy(), [np.inf, 0.1]),
    ],
)
def test_fixed_refers_to_the_columns_that_were_passed(inputs, theta):
    classifier = fitted_without_first_column(inputs, fixed={"variance": 2.0, "theta": theta})
    assert classifier.model_.input_names == (("age", "heat") if inputs is PADDED else ("x1", "x2"))
    assert_allclose(classifier.predict_proba(inputs)[:, 1:], jbgp.predict(jbgp.fit(X, Y, fixed=HELD), X).mean)


@pytest.mark.parametrize("box", [{"dose": (0, 2), "age": (-1, 2), "x2": (0, 3)}, [(0, 2), (-1, 2), (0, 3)]])
def test_so_do_drop_and_box(box):
    classifier = fitted_without_first_column(PADDED, fixed=HELD, drop=["dose", "x1"], box=box)
    assert classifier.model_.coef_names == ("intercept", "heat")
    assert_array_equal(jbgp.main_effects(classifier.model_, num_values=2)["value"], [-1, 2, 0, 3])


def test_an_unknown_name_is_refused_with_the_users_names():
    with pytest.raises(ValueError, match=r"'size'.*\['age', 'heat'\]"):
        GPClassifier(fixed={"theta": {"size": 1.0}}).fit(X, Y)


def test_fit_and_score_pair_rows_by_one_rule():
    shuffled = Y.sample(frac=1, random_state=0)
    weights = pd.Series(np.arange(60.0), X.index)
    classifier = GPClassifier(fixed=HELD).fit(X, shuffled)
    right = classifier.predict(X) == Y.to_numpy()
    assert classifier.score(X, shuffled) == right.mean() > 0.7
    assert_allclose(classifier.score(X, shuffled, weights[::-1]), np.average(right, weights=weights))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_it_takes_categories(library):
    arms = ["a", "b", "c"] * 20
    frame = X.assign(arm=pd.Categorical(arms)).reset_index(drop=True)
    if library == "polars":
        frame = pl.DataFrame(X.to_dict("list") | {"arm": pl.Series(arms, dtype=pl.Categorical)})
    classifier = GPClassifier(fixed={"variance": 0}).fit(frame, Y.to_numpy())
    model = jbgp.fit(frame, Y.to_numpy(), fixed={"variance": 0})
    assert classifier.model_.coef_names == ("intercept", "age", "heat", "arm[b]", "arm[c]")
    assert_array_equal(classifier.predict_proba(frame)[:, 1:], jbgp.predict(model, frame).mean)


def test_the_options_that_messages_advise_are_taken():
    with pytest.warns(jbgp.ConvergenceWarning, match="max_iterations"):
        classifier = GPClassifier(max_iterations=1).fit(X, Y)
    assert clone(classifier).set_params(max_iterations=200).fit(X, Y).model_.converged
