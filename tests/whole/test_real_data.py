"""Data that belong to others, read from the folder that JBGP_DATA names."""

import numpy as np
import pandas as pd
import pytest

import jbgp


def read(folder, name):
    return jbgp.from_long(pd.read_csv(folder / f"{name}.csv"), replicate="rep" if name == "crossbill" else None)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_year_of_rain_goes_through_everything(real_data):
    X, Y = read(real_data, "noaa_rain_1990")
    out = np.arange(112) % 4 == 0
    model = jbgp.fit(X[~out], Y[~out], ar_order=1)
    assert Y.shape == (112, 365) and "theta[lon]" in str(model.summary())
    for posterior in (None, jbgp.sample_posterior(model, 0, num_draws=250).thin(5)):
        assert (
            jbgp.scores(Y[out], jbgp.predict(model, X[out], Y[out], posterior=posterior).mean)["logarithmic"] >= -0.29
        )


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_sampler_mixes_on_thirty_days_of_rain(real_data):
    X, Y = read(real_data, "noaa_rain_1990")
    posterior = jbgp.sample_posterior(jbgp.fit(X, Y[:, :30], ar_order=1), 0)
    assert posterior.rhat.max() <= 1.02 and posterior.ess.min() >= 400


@pytest.mark.slow
def test_crossbill_beats_logistic_regression(real_data):
    X, Y = read(real_data, "crossbill")
    out = np.arange(267) % 4 == 0
    model = jbgp.fit(X[~out], Y[~out], ar_order=1, persistent=True)
    assert Y.shape == (267, 3, 9)
    assert jbgp.scores(Y[out, 0], jbgp.predict(model, X[out], Y[out, 0]).mean)["logarithmic"] > -0.446


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_climate_converges_near_separation(real_data):
    X, Y = read(real_data, "climate_crashes")
    with pytest.warns(jbgp.SeparationWarning):
        model = jbgp.fit(X, Y)
    assert X.shape == (540, 18) and model.converged and model.variance < 1000


def test_ohio_fits_with_two_distinct_inputs(real_data):
    model = jbgp.fit(*read(real_data, "ohio"), ar_order=1)
    assert model.converged and model.coef[-1] > 10 * model.stderr[-1] and "(2 distinct)" in str(model.summary())
