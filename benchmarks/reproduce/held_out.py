"""Held-out log scores on real data: every fourth unit, one step ahead, first visit only."""

from collections.abc import Sequence

import numpy as np

import jbgp
from benchmarks import peers, real_data
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings

_DATA = {"noaa_rain_1990": "rain", "crossbill": "crossbill", "climate_crashes": "climate"}
_FITS = {
    "PQL": {},
    "PQL, persistent": {"persistent": True},
    "Laplace": {"method": "laplace"},
    "Bayes": {"method": "bayes"},
}


def tasks(settings: Settings) -> list[Row]:
    return [{"folder": settings.data, "name": name} for name in _DATA if settings.data]


def run(folder: str, name: str) -> Row:
    X, Y = real_data.read(folder, name)
    Y = Y[:, 0] if Y.ndim == 3 else Y
    out, lag = np.arange(len(X)) % 4 == 0, Y.shape[1] > 1

    def score(p: np.ndarray) -> str:
        return f"{jbgp.scores(Y[out], p)['logarithmic']:.4f}"

    row = {"logistic": score(peers.logistic(X[~out], Y[~out], X[out], Y[out], lag))}
    for label, options in _FITS.items():
        if lag or "persistent" not in options:
            model = jbgp.fit(X[~out], Y[~out], ar_order=int(lag), **options)
            row[label] = score(jbgp.predict(model, X[out], Y[out]).mean) + " (not converged)" * (not model.converged)
    return row


def report(rows: Sequence[Row]) -> dict[str, str]:
    labels = ["logistic", *_FITS]
    return {
        "held-out": markdown(
            ["data", *labels], [[_DATA[row["name"]], *(row.get(k, "–") for k in labels)] for row in rows]
        )
    }
