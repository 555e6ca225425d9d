"""What keeping the counts gains over a threshold, on the README's outbreak: in a curve, and in calibration."""

import numpy as np

import jbgp
from benchmarks.counts.runs import BOX, readme_runs
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select
from jbgp._demonstration import outbreak_counts

_LIMIT = 20
_FIELD_RUNS = 30
_KINDS = ("counts", "over 20 or not", "counts, on 20 other designs")


def tasks(settings: Settings) -> list[Row]:
    """The calibrations of one design share its emulator's error, so coverage is also judged over many designs."""
    few = {"size": settings.size(150), "problems": settings.size(25)}
    many = few | {"problems": settings.size(5)}
    both_ways = [{"kind": kind, "design": design} | few for design in settings.seeds(4) for kind in _KINDS[:2]]
    return both_ways + [{"kind": _KINDS[2], "design": 4 + design} | many for design in settings.seeds(20)]


def run(kind: str, design: int, size: int, problems: int) -> Row:
    keeps_counts = kind.startswith("counts")

    def observed(counts: np.ndarray) -> np.ndarray:
        return counts if keeps_counts else counts > _LIMIT

    runs = readme_runs("ill", design, size)
    assert runs.more is not None
    model = jbgp.fit_emulator(runs.X, observed(runs.counts), box=BOX)
    curve = jbgp.predict_curve(model, runs.X_test, above=_LIMIT if keeps_counts else None)

    generator = np.random.default_rng([1, design])
    errors, covers = [], []
    for recovery in generator.uniform(0.12, 0.28, problems):
        contact = generator.uniform(*BOX[0], _FIELD_RUNS)
        result = jbgp.calibrate(
            model, contact[:, None], observed(outbreak_counts(generator, contact, recovery)[0]), [1]
        )
        lower, upper = result.interval()
        errors.append(float(result.estimate[0] - recovery))
        covers.append(bool(lower[0] <= recovery <= upper[0]))
    return {"curve": jbgp.rmspe(np.mean(runs.more > _LIMIT, axis=0), curve.mean), "errors": errors, "covers": covers}


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    for kind in _KINDS:
        own = select(rows, kind=kind)
        covers = column(own, "covers")
        error = np.sqrt(np.mean(column(own, "errors") ** 2))
        table.append(
            [kind, f"{column(own, 'curve').mean():.3f}", f"{error:.4f}", f"{covers.sum():.0f} of {covers.size}"]
        )
    header = ["fitted to", "error of P(y_t > 20)", "RMS error of the recovery rate", "intervals cover"]
    return {"count-threshold": markdown(header, table)}
