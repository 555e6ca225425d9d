"""The memory, memory maps and compilations of two processes that go on for long."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings
from benchmarks.simulators import engines
from benchmarks.simulators.runs import training_runs
from benchmarks.speed.worker import measure, peak_gib
from jbgp._base.padding import padded_size
from jbgp._base.programs import memory_maps

_WORK = {
    "rounds": ("rounds of `next_inputs`, `refit` and `predict`", 200),
    "fits": ("fits of different shapes and options", 300),
}
_OPTIONS: tuple[dict[str, Any], ...] = (
    {},
    {"ar_order": 1},
    {"ar_order": 2, "method": "laplace"},
    {"ar_order": 1, "persistent": True},
    {"ar_order": 1, "kernel": jbgp.Matern(1.5), "rank": 8},
    {"ar_order": 1, "method": "bayes"},
    {"nugget": "estimate", "mean": "constant"},
    {"ar_order": 1, "series_effect": True},
    {"response": "poisson"},
    {"ar_order": 1, "memory": "history", "starts": 1},
)


def rounds() -> Iterator[Any]:
    """Add one run of the README's outbreak at a time, and predict one more row. Give each round's padded size."""
    generator = np.random.default_rng(0)
    first = training_runs("README", 0, 40)
    model = jbgp.fit_emulator(first["X"], first["Y"], box=engines.EVERY_SIMULATOR["README"].box)
    for added in itertools.count(1):
        X = jbgp.next_inputs(model)
        model = jbgp.refit(model, X, engines.outbreak(X, generator), append=True)
        jbgp.predict(model, first["X"][: 1 + added % 40])
        yield padded_size(len(first["X"]) + added), model.converged


def fits() -> Iterator[Any]:
    """Fit models of which no two have the same shape and options."""
    for steps, runs, options in itertools.product(range(4, 19), (16, 32), _OPTIONS):
        study = jbgp.simulators.gp_study(steps, runs, steps)
        yield (steps, runs, str(options)), jbgp.fit(study.X, study.Y, **options).converged


def watch(work: str, count: int) -> Row:
    """Run so many pieces of one of those, and note what the process holds after each."""
    warnings.simplefilter("ignore", jbgp.JbgpWarning)
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.extend([event] * event.endswith("backend_compile_duration"))
    )
    users_own = jax.jit(lambda x: x + 1)
    users_own(1.0)
    notes = []
    for size, converged in itertools.islice({"rounds": rounds, "fits": fits}[work](), count):
        notes.append((size, converged, bool(compiled), memory_maps(), peak_gib()))
        compiled.clear()
    users_own(1.0)
    sizes, converged, did_compile, maps, peaks = zip(*notes, strict=True)
    return {
        "sizes": len(set(sizes)),
        "converged": sum(converged),
        "compiled": sum(did_compile),
        "maps": [max(maps[: count // 2]), max(maps)],
        "peaks": [peaks[count // 2 - 1], peaks[-1]],
        "kept_users_cache": not compiled,
    }


def tasks(settings: Settings) -> list[Row]:
    return [{"work": work, "count": settings.size(count)} for work, (_, count) in _WORK.items()]


def run(work: str, count: int) -> Row:
    return measure("waiting.long_processes.watch", work=work, count=count)


def report(rows: list[Row]) -> dict[str, str]:
    table = [
        [
            f"{row['count']} {_WORK[row['work']][0]}",
            row["converged"],
            row["sizes"],
            row["compiled"],
            " / ".join(f"{maps:,}" for maps in row["maps"]),
            " / ".join(f"{peak:.2f}" for peak in row["peaks"]),
            "yes" if row["kept_users_cache"] else "no",
        ]
        for row in rows
    ]
    header = ["work", "converged", "padded sizes", "compiled", "most memory maps", "peak GiB", "user's cache kept"]
    return {"waiting-long": markdown(header, table)}
