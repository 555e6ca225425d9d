"""Cross-validation on the cell-adhesion simulator, whose memory is far from linear in the inputs."""

import numpy as np

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, with_error
from jbgp.design import maximin_latin_hypercube
from jbgp.simulators import ADHESION_RANGES, cell_adhesion

_OPTIONS = {
    "evolving": {"evolving": True},
    "persistent, with inputs × lag": {"persistent": True, "interaction_order": 1},
    "persistent": {"persistent": True},
}


def tasks(settings: Settings) -> list[Row]:
    return [{"option": option} for option in _OPTIONS if not settings.quick]


def run(option: str) -> Row:
    X, (lower, upper) = maximin_latin_hypercube(0, 60, 6), np.log(list(ADHESION_RANGES.values())).T
    model = jbgp.fit(X, cell_adhesion(1, np.exp(lower + X * (upper - lower))), ar_order=1, **_OPTIONS[option])
    return {"scores": jbgp.cross_validate(model, 0, folds=5).scores["logarithmic"].tolist()}


def report(rows: list[Row]) -> dict[str, str]:
    scores = column(rows, "scores")
    table = [
        [row["option"], f"{own.mean():.4f}", with_error(scores[0] - own, 4)]
        for row, own in zip(rows, scores, strict=True)
    ]
    table[0][-1] = "–"
    return {"adhesion-scores": markdown(["fit", "log score", "evolving's gain"], table)}
