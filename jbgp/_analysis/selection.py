"""Tests of terms, and choosing among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jbgp._base.arguments import choice, count, probability
from jbgp._base.arithmetic import nonsingular
from jbgp._base.progress import progress_bar
from jbgp._base.table import Table
from jbgp._fitting.estimate import estimate
from jbgp._memory.memory import Memory
from jbgp._model import Model, read_single
from jbgp._record.fitted import Fitted
from jbgp._record.specification import Specification


class WaldTest(NamedTuple):
    """What `wald_test` returns: a chi-square `statistic`, its `df` and its `p_value`."""

    statistic: float
    df: int
    p_value: float


class Elimination(NamedTuple):
    """What `backward_eliminate` returns: the final `model`, and a table of each `dropped` term and its `p`."""

    model: Model
    dropped: Table


def _read(model: Model) -> Fitted:
    return read_single(model, "a test or a choice of terms")


def _term_names(model: Model, terms: str | Sequence[str], name: str) -> tuple[str, ...]:
    """Check the argument `name`, and list the terms that it means. A category's name stands for all its levels."""
    groups = _read(model).training.terms.groups(model.input_names)
    chosen = (choice(name, term, list(groups)) for term in ([terms] if isinstance(terms, str) else terms))
    return tuple(dict.fromkeys(term for group in chosen for term in groups[group]))


def _fit_with(model: Model, spec: Specification, longest: Memory | None = None) -> Model:
    """Fit the model's runs with other options, on the cells that any `longest` memory leaves usable."""
    old = _read(model).training
    return Model(estimate(old.with_cells(old.responses, spec.terms(old.names), longest), spec))


def wald_test(model: Model, terms: str | Sequence[str]) -> WaldTest:
    """Test that the coefficients of all of `terms`, names from `model.coef_names` or of categories, are zero."""
    index = [model.coef_names.index(name) for name in _term_names(model, terms, "terms")]
    if not index:
        raise ValueError(f"terms is empty. Choose from {list(model.coef_names)}.")
    # In units of the standard errors, so that inputs of very different scales stay well conditioned.
    stderr = model.stderr[index]
    z = model.coef[index] / stderr
    correlation = model.coef_covariance[np.ix_(index, index)] / np.outer(stderr, stderr)
    statistic = float(z @ np.linalg.solve(nonsingular(correlation), z))
    return WaldTest(statistic, len(index), float(chdtrc(len(index), statistic)))


def drop_terms(model: Model, terms: str | Sequence[str]) -> Model:
    """Fit again without `terms`, named as in `wald_test`. Every input stays in the kernel."""
    names = _term_names(model, terms, "terms")
    spec = _read(model).spec
    return _fit_with(model, spec.with_options(drop=(*spec.options.drop, *names)))


def _least_significant(model: Model, protected: Sequence[str]) -> tuple[str | None, float]:
    """Give the term with the largest p-value, and that value; or None and 0 if no term may be dropped."""
    groups = dict.fromkeys(_read(model).training.terms.names(model.input_names, by_level=False))
    free = [name for name in groups if set(_term_names(model, name, "keep")).isdisjoint(protected)]
    if len(groups) == 1 or not free:
        return None, 0.0
    p_values = {name: wald_test(model, name).p_value for name in free}
    worst = max(p_values, key=p_values.__getitem__)
    return worst, p_values[worst]


def backward_eliminate(
    model: Model, level: float = 0.05, keep: Sequence[str] = (), progress: bool | None = None
) -> Elimination:
    """Drop the least significant term and fit again, until every p-value is at most `level`.

    The levels of a category are tested and dropped together. The final model's p-values do not allow for the selection.

    Args:
        model: The model with every candidate term.
        level: The significance level. The paper uses 0.01.
        keep: Terms never to drop. The intercept is always kept.
        progress: Show a bar. None shows one on long work in a terminal or notebook.
    """
    protected = ("intercept", *_term_names(model, keep, "keep"))
    level = float(probability("level", level))
    dropped: dict[str, float] = {}
    with progress_bar(progress, "Eliminating") as bar:
        worst, p_value = _least_significant(model, protected)
        while worst is not None and p_value > level:
            dropped[worst] = p_value
            model = drop_terms(model, worst)
            bar.update()
            worst, p_value = _least_significant(model, protected)
    return Elimination(model, Table({"term": list(dropped), "p": list(dropped.values())}))


def compare_lags(model: Model, orders: Sequence[int] = (0, 1, 2), progress: bool | None = None) -> Table:
    """Fit each `ar_order` in `orders` by Laplace, and tabulate the log-likelihood, AIC and BIC.

    All orders use the same cells: those that the longest leaves usable. The other options are the
    model's, with `interaction_order` capped at each order.
    """
    fitted = _read(model)
    orders = [count("orders", order, 0) for order in orders]
    if not orders:
        raise ValueError("orders is empty. Pass lag orders to compare, such as (0, 1, 2).")
    if fitted.training.memory.past_is_constant:
        raise ValueError("model has absorbing=, under which lags have no effect, so there is no order to choose.")
    if fitted.options.memory == "history":
        raise ValueError(
            "model has memory='history', whose surface sees the past at any order. Compare a model with memory='lags'."
        )
    if fitted.spec.response.spread_form == "varying":
        raise ValueError(
            f"model has response={fitted.options.response!r}, which Laplace's method cannot fit. Use cross_validate."
        )
    if max(orders) and fitted.training.responses.trials.max() > 1:
        raise ValueError("model was fitted to counts of successes, which have no lags. Fit the series as replicates.")
    base = fitted.spec.with_options(method="laplace", drop=())

    def of_order(order: int) -> Specification:
        return base.with_options(ar_order=order, interaction_order=min(base.options.interaction_order, order))

    longest = of_order(max(orders)).for_steps(fitted.steps)
    fits = []
    with progress_bar(progress, "Comparing", len(orders)) as bar:
        for spec in map(of_order, orders):
            present = spec.terms(model.input_names).groups(model.input_names)
            spec = spec.with_options(drop=tuple(term for term in fitted.options.drop if term in present))
            if spec.memory.order != base.memory.order:  # A held value for each lag suits one order only.
                spec = spec.with_options(fixed=tuple(f for f in base.options.fixed if f[0] not in base.family.labels))
            fits.append(_fit_with(model, spec, longest.memory))
            bar.update()
    names = ("log_likelihood", "aic", "bic", "converged")
    return Table({"ar_order": orders} | {name: [getattr(fit, name) for fit in fits] for name in names})
