"""`jbgp.fit`."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jbgp._base.precision import float64, run, to_numpy
from jbgp._base.progress import progress_bar
from jbgp._base.pytree import Array
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.arguments import require_concrete
from jbgp._data.bounds import outside, read_bounds
from jbgp._data.inputs import default_names, read_training_inputs
from jbgp._data.responses import read_series
from jbgp._data.terms import Scaling
from jbgp._data.training import Training, assemble, check_full_rank, check_responses_vary
from jbgp._fitting.budget import Budget
from jbgp._fitting.layout import Layout
from jbgp._fitting.model import Model, Report
from jbgp._fitting.notes import problems
from jbgp._fitting.options import Options, with_fixed
from jbgp._fitting.search import find_estimates
from jbgp._fitting.single_precision import with_turned_forms
from jbgp._fitting.stepper import Stepper
from jbgp._kernels.correlation import Kernel, PowerExponential
from jbgp._solvers.placement import read_mesh
from jbgp._solvers.prior import Field

_GAUSSIAN = PowerExponential(2.0)


def fit(
    X: Any,
    Y: Any,
    ar_order: int = 0,
    interaction_order: int = 0,
    mean: str = "linear",
    kernel: Kernel = _GAUSSIAN,
    orthogonal: bool = False,
    persistent: bool = False,
    method: str = "pql",
    fixed: Mapping[str, Any] | None = None,
    rank: int | None = None,
    progress: bool | None = None,
    *,
    nugget: float | str = 0.0,
    trials: Any = None,
    drop: Sequence[str] = (),
    box: Any = None,
    starts: int | None = None,
    max_iterations: int = 200,
    mesh: jax.sharding.Mesh | None = None,
) -> Model:
    """Fit a generalized Gaussian process to binary time series.

    Args:
        X: Inputs (n, d) or (n,): an array, a list, or a pandas or Polars frame.
        Y: Responses of 0 and 1, shaped (n,), (n, T) or (n, replicates, T). NaN marks a missing cell.
            Labelled rows are matched to those of X.
        ar_order: How many past responses enter the mean.
        interaction_order: How many past responses enter the mean multiplied by the inputs.
        mean: `"linear"` in the inputs, or `"constant"`.
        kernel: `PowerExponential(power)` or `Matern(nu)`.
        orthogonal: Make the GPs orthogonal, over `box`, to 1 and (for a linear mean) to each input.
        persistent: Add a second GP, Z₀, that all steps share.
        method: `"pql"` for the paper's PQL and REML, or `"laplace"` for the Laplace marginal likelihood.
        fixed: Values to hold, in the units of X, for any of `"variance"`, `"theta"`, `"nugget"`,
            `"persistent_variance"` and `"persistent_theta"`.
        rank: The rank of the low-rank solver; n or more means dense. None chooses by size and tolerance.
        progress: Show a bar. None shows one on long work in a terminal or notebook.
        nugget: The variance of independent noise on each logit, or `"estimate"`.
        trials: The numbers of trials when Y holds counts: a number, (n,) or Y's shape. Needs no lags.
        drop: Names of terms to leave out of the mean. Their inputs stay in the kernel.
        box: The inputs' limits: one pair, a pair for each, the vectors (lower, upper), or a dict by name. By
            default, X's range.
        starts: How many starting points to try, up to 10. None tries 1 if the data are clear, else 4.
        max_iterations: The most iterations for each start.
        mesh: Devices to share the time blocks between.

    Returns:
        The `Model`.
    """
    require_concrete("fit", X, Y, fixed, nugget, trials)
    options = Options(
        ar_order,
        interaction_order,
        mean,
        kernel,
        orthogonal,
        persistent,
        method,
        False,
        rank,
        starts,
        max_iterations,
        drop,  # type: ignore[arg-type]
    )
    table, column_names = read_training_inputs(X)
    inputs, (rows, columns) = table.cells, table.axes
    names = column_names or default_names(inputs.shape[1])
    options = with_fixed(options, fixed, nugget, names, columns)
    lags = max(options.ar_order, options.interaction_order)
    series = read_series(Y, inputs.shape, trials=trials, lags=lags, rows=rows)
    options.check_steps(series.responses.trials.shape)
    extent = np.stack([inputs.min(axis=0), inputs.max(axis=0)], 1)
    limits = read_bounds(box, names, extent, "box", columns, holds_data=True)
    if beyond := outside(inputs, limits, names, 1e-6):
        warn(f"X lies outside box: {beyond}. Widen box, or check its order and units.", JbgpWarning)
    scaling = Scaling(limits.sum(axis=1) / 2, np.ptp(limits, axis=1))
    axes = (series.rows, columns, series.steps)
    training = assemble(inputs, series.responses, scaling, options.terms(names), column_names, axes)
    return estimate(training, options, progress, mesh)


def estimate(training: Training, options: Options, progress: bool | None = False, mesh: Any = None) -> Model:
    """Fit checked data, and warn of any problem."""
    rank = Budget.of(training, options, read_mesh(mesh)).first_rank()
    design, layout = training.design, Layout(options, training.scaling)
    check_responses_vary(training.cells)
    check_full_rank(training, design)
    with float64(), progress_bar(progress, "Fitting") as bar:
        found = find_estimates(Stepper(training, design, layout, mesh, bar.update), rank)
    field = found.approximation.field
    report = Report(
        found.converged,
        found.iterations,
        found.objective.log_likelihood,
        layout.log_information(found.point, found.objective.information),
        found.ridge,
        0.0 if field.transient.projection is None else run(left_out, field, training.sites),
        layout.held,
    )
    parameters = layout.parameters(found.point)
    approximation = with_turned_forms(found.approximation)
    model = to_numpy(Model(training, parameters, approximation, found.alpha, found.logit, report, options))
    for message, category in problems(model):
        warn(message, category)
    return model


@jax.jit
def left_out(field: Field, sites: Array) -> Array:
    """The mean prior variance that a low-rank field's features miss."""
    transient = field.transient.leftover(sites, field.transient.features(sites))
    return (transient + field.persistent_part(sites)[1]).mean()
