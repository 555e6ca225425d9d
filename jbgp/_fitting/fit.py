"""`jbgp.fit`."""

from collections.abc import Mapping, Sequence

import jax

from jbgp._base.arguments import require_concrete
from jbgp._base.types import Data
from jbgp._data.inputs import read_training_inputs
from jbgp._data.outputs import named_outputs
from jbgp._fitting.estimate import fit_outputs
from jbgp._fitting.runs import Output, Runs, read_options
from jbgp._kernels.correlation import Kernel, PowerExponential
from jbgp._model import Model

_GAUSSIAN = PowerExponential(2.0)


def fit(
    X: Data,
    Y: Data,
    ar_order: int = 0,
    interaction_order: int = 0,
    mean: str = "linear",
    kernel: Kernel = _GAUSSIAN,
    orthogonal: bool = False,
    persistent: bool = False,
    method: str = "pql",
    fixed: Mapping[str, Data] | None = None,
    rank: int | None = None,
    progress: bool | None = None,
    *,
    response: str = "binary",
    exposure: Data | None = None,
    upper: int | None = None,
    cumulative: bool = False,
    evolving: bool = False,
    memory: str = "lags",
    initial: float | str = 0,
    absorbing: int | None = None,
    series_effect: bool = False,
    covariates: Mapping[str, Data] | None = None,
    drivers: Sequence[str] = (),
    prior_scales: Mapping[str, float] | None = None,
    nugget: float | str = 0.0,
    trials: Data | None = None,
    drop: Sequence[str] = (),
    box: Data | None = None,
    log_inputs: Sequence[int | str] = (),
    starts: int | None = None,
    max_iterations: int = 200,
    mesh: jax.sharding.Mesh | None = None,
) -> Model:
    """Fit a generalized Gaussian process to series. `fit_emulator` chooses options for a simulator.

    Args:
        X: Inputs (n, d) or (n,): an array, a list, or a pandas or Polars frame. A categorical column of labels is
            a category.
        Y: Responses of the kind that `response` names, shaped (n,), (n, T) or (n, replicates, T). NaN marks a missing
            cell. Labelled rows are matched to those of X.
        ar_order: How many past responses enter the mean.
        interaction_order: How many past responses enter the mean multiplied by the inputs.
        mean: `"linear"` in the inputs, or `"constant"`.
        kernel: `PowerExponential(power)` or `Matern(nu)`. With `memory="history"` it applies to the inputs alone.
        orthogonal: Make the GPs orthogonal, over `box`, to 1 and (for a linear mean) to each input.
        persistent: Add a second GP, Z₀, that all steps share.
        method: `"pql"` for the paper's PQL and REML, `"laplace"` for the Laplace marginal likelihood, or `"bayes"` to
            average over the covariance parameters under weak priors, which keeps intervals honest when data are few.
            `"variational"` takes the normal that is nearest to the posterior, in place of the one at its mode, which
            is much better for nearly separated series. With a surface that evolves, `"pql"` becomes Laplace's method
            with the coefficients integrated out.
        fixed: Values to hold, in the units of X, for any of `"variance"`, `"theta"`, `"nugget"`, `"series_variance"`,
            `"persistent_variance"`, `"persistent_theta"`, `"step_theta"`, `"onset_theta"`, `"lag_theta"`,
            `"history_theta"` and `"dispersion"`. A dict holds some θ by name, and inf means no effect. A variance of 0
            removes its term, and the cost of it.
        rank: The rank of the low-rank solver; n or more means dense. None chooses by size and tolerance. An
            evolving surface always picks its own.
        progress: Show a bar. None shows one on long work in a terminal or notebook.
        response: `"binary"`; `"poisson"` or `"negative_binomial"`, whose link is the log and whose lags enter as
            log(1 + y); or `"count"` or `"real"`, for a simulator's values. Their noise has a spread and a shape of
            its own in each cell, and with them `"pql"` always becomes `"variational"`.
        exposure: For `"poisson"` and `"negative_binomial"`: positive factors on the mean, shaped like a covariate.
        upper: For `"count"`: the largest value that is possible.
        cumulative: For `"count"` and `"real"`: the series never fall, or never rise, from `initial` on. The model is
            then of their changes, and everything that it takes or gives is still cumulative.
        evolving: Make Z₀ a GP over the inputs, the step and the lags, with weak priors on every covariance
            parameter. It implies `persistent`. If the surface would learn the runs by heart, its variance is held
            lower, and the summary says so.
        memory: `"lags"`, or `"history"` for a surface that evolves and also sees three summaries of the whole past:
            the time in the present state, the share of 1s, and whether the series has ever switched. For counts it
            sees their recent and their running level. With that, `"pql"` always becomes `"variational"`.
        initial: The responses before step 1: any value that they can have, or `"unknown"`. If unknown, the first
            responses enter the fit only as lags.
        absorbing: A value, 0 or 1, that a series never leaves. Later cells are then certain, and since earlier ones
            all have the same past, the mean has no lags. Counts may have 0, at which they die out, and keep theirs.
        series_effect: Give each series, replicates included, its own normal intercept. Without one, differences
            between series are mistaken for memory.
        covariates: Named terms of the mean, each shaped (n, T), (n, 1) or (1, T). Their coefficients come
            last. A value may be missing where the response is missing or unused.
        drivers: With `memory="history"`: the names of covariates that are also coordinates of the surface.
        prior_scales: With `method="bayes"` or a surface that evolves: factors that move the priors, named as in
            `fixed`. `{"variance": 10}` expects a variance ten times as large. They have no units.
        nugget: The variance of independent noise on each linear predictor, or `"estimate"`.
        trials: The numbers of trials when Y holds counts of successes: a number, (n,) or Y's shape. Needs
            no lags.
        drop: Names of terms to leave out of the mean. Their inputs stay in the kernel.
        box: The inputs' limits: one pair, a pair for each, the vectors (lower, upper), or a dict by name. By
            default it is the range of the runs, and follows them when `condition` or `refit` brings others.
        log_inputs: The inputs, by name or index, whose logarithm the model takes. Their coefficients and θ are those of
            the natural logarithm. Everything else stays in the units of X.
        starts: How many starting points to try, up to 10. None tries 1 if the data are clear and otherwise 4, or 2
            for a Bayes model. An evolving fit tries 2, and adds one where its Z_t is alike at neighbouring steps.
        max_iterations: The most iterations of each search. A fit makes several, and `model.iterations` is their sum.
        mesh: Devices to share the time blocks between.

    Returns:
        The `Model`.
    """
    arguments = dict(locals())
    require_concrete("fit", X, Y, fixed, nugget, trials, covariates, exposure)
    options = read_options(arguments)
    outputs = list(named_outputs(Y) or ())
    if outputs:
        raise ValueError(f"Y has the outputs {outputs}, but fit takes one. Use jbgp.fit_emulator, or pass one of them.")
    runs = Runs.read(read_training_inputs(X), Y, trials, options.bare_response())
    return Model(fit_outputs([Output(None, runs, options, arguments)]))
