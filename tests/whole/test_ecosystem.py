"""Frames, HTML, plots, scikit-learn, progress bars and Ctrl-C."""

import io
import signal
import sys
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import check_estimator
from support import X_NEW, finish, start_script

import jbgp
from jbgp import plots
from jbgp._base import progress
from jbgp.sklearn import GPClassifier

NAMES = ["<b>cost</b> $\\oops{$", "_hidden"]


@pytest.fixture(scope="module")
def named(data):
    return jbgp.fit(pd.DataFrame(data[0], columns=NAMES), data[1], ar_order=1)


@pytest.mark.quick
@pytest.mark.parametrize("backend", ["pandas", "polars"])
def test_tidy_frames(model, backend):
    prediction = jbgp.predict(model, X_NEW)
    frame, terms = prediction.to_frame(0.9, backend), model.summary().to_frame(backend)
    assert type(frame).__module__.startswith(backend) and list(terms["term"]) == list(model.coef_names)
    assert_array_equal(frame["upper"], prediction.interval(0.9)[1][np.array(frame["row"]), np.array(frame["step"])])


@pytest.mark.quick
def test_arviz_export(posterior):
    draws = posterior.to_arviz().posterior["p"]
    assert draws.dims == ("chain", "draw", "row", "step")
    assert_array_equal(draws, posterior.p)


def test_names_stay_plain_text_in_html(named):
    page = named.summary()._repr_html_()
    assert "<b>cost" not in page and "&lt;b&gt;cost" in page and "<span>$</span>" in page


def test_plots_draw_their_data_on_the_axes_given(named, data, posterior):
    prediction = jbgp.predict(named, *data)
    Y_field = jbgp.emulate(named, np.c_[np.full(40, 0.5), data[0][:, 1]], 0, 1).y[0]
    result = jbgp.calibrate(named, data[0][:, 1], Y_field, [0])
    figure, axes = plt.subplots(2, 4, figsize=(16, 6))
    calls = [
        (plots.over_input, named),
        (plots.over_time, prediction, 3),
        (plots.density, prediction, 3, 4),
        (plots.coefficients, named),
        (plots.trace, posterior, 1, 2),
        (plots.reliability, data[1], prediction.mean),
        (plots.main_effects, named),
        (plots.calibration, result),
    ]
    axes = axes.ravel()
    for ax, (plot, *arguments) in zip(axes, calls, strict=True):
        assert plot(*arguments, ax=ax) is ax
    figure.savefig(io.BytesIO())  # The first name would fail here if it were read as mathematics.
    assert axes[0].get_xlabel() == axes[7].get_xlabel() == NAMES[0]
    assert [text.get_text() for text in axes[6].get_legend().get_texts()] == NAMES
    for ax in axes[[0, 1, 2, 6, 7]]:
        drawn = [line.get_transform().transform(line.get_xydata())[:, 1].max() for line in ax.lines]
        assert max(drawn) <= ax.get_legend().get_texts()[-1].get_window_extent().y0
    assert_array_equal(axes[1].lines[0].get_ydata(), prediction.mean[3])
    p, height = axes[2].lines[0].get_data()
    assert_allclose([height.mean(), (p * height).mean()], [1, prediction.mean[3, 4]], atol=1e-3)
    assert_array_equal(axes[4].lines[3].get_ydata(), posterior.p[3, :, 1, 2])
    assert plots.coefficients(named).figure is not figure
    plt.close("all")


@pytest.mark.slow
def test_the_classifier_passes_the_estimator_checks():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Most of the checks' data are separable.
        results = check_estimator(GPClassifier(), on_fail=None)
    assert [result["check_name"] for result in results if result["status"] == "failed"] == []
    assert sum(result["status"] == "passed" for result in results) > 40


def test_the_classifier_gives_the_models_probabilities(data):
    X, y = data[0], data[1][:, 0]
    with pytest.warns(UserWarning, match=r"\[2\] are constant"):
        classifier = GPClassifier().fit(np.c_[X, np.ones(40)], np.where(y, "yes", "no"))
    assert_allclose(classifier.predict_proba(np.c_[X_NEW, np.ones(4)])[:, 1:], jbgp.predict(jbgp.fit(X, y), X_NEW).mean)


@pytest.mark.parametrize(
    ("option", "terminal", "shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_bars_show_when_watched_or_asked_for(monkeypatch, data, option, terminal, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    jbgp.fit(*data, ar_order=1, progress=option)
    assert ("Fitting" in stream.getvalue()) == shown


@pytest.mark.parametrize(
    "work",
    [
        "jbgp.sample_posterior(model, 0, num_warmup=10**9)",
        "[jbgp.fit(*data, ar_order=1, starts=10) for _ in range(10**9)]",
    ],
)
@pytest.mark.slow
def test_ctrl_c_stops_endless_work(work):
    script = f"""
        import signal, jbgp, support
        signal.signal(signal.SIGINT, signal.default_int_handler)
        data = support.make_data()
        model = jbgp.fit(*data, ar_order=1)
        {work.replace("10**9", "1")}
        try:
            print("started", flush=True)
            {work}
        except KeyboardInterrupt:
            print("interrupted")
    """
    process = start_script(script)
    assert process.stdout.readline() == "started\n"
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    assert finish(process, timeout=60) == "interrupted\n"
