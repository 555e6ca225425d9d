"""The form of a model: the user's options, what the data decided, and the parts that those two make."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from jbgp._base.arguments import choice
from jbgp._data.categories import Levels
from jbgp._data.covariates import EXPOSURE
from jbgp._data.terms import Terms
from jbgp._effects.dispersion import Dispersion
from jbgp._effects.family import Family
from jbgp._effects.interface import PastFeatures
from jbgp._effects.series import SeriesEffect
from jbgp._effects.transient import Transient
from jbgp._memory.context import Context, Other
from jbgp._memory.memory import UNKNOWN, Memory
from jbgp._record.options import EFFECTS, Held, Options, responses_taking
from jbgp._response.interface import Response
from jbgp._response.spread import Spread


@dataclasses.dataclass(frozen=True)
class Specification:
    """All that defines a model but its estimates. It is hashable, so that it can be the static part of a pytree."""

    options: Options
    response: Response  # with any scale that the data gave it
    span: tuple[float, ...] = (0.0, 1.0)  # limits of the amounts that were first fitted
    steps: int = 0
    levels: Levels = ()
    covariates: tuple[str, ...] = ()
    preset: bool = False  # whether `fit_emulator` chose the options
    held: Held = ()  # what the fit itself holds: a Z_t that it left out, or the variance of a surface that overfitted
    output: str | None = None
    context: Context = dataclasses.field(default_factory=Context)

    def __post_init__(self) -> None:
        if EXPOSURE in self.covariates and "exposure" not in self.response.keywords:
            choices = " or ".join(map(repr, reversed(responses_taking("exposure"))))
            raise ValueError(
                f"exposure needs a log link, which response={self.options.response!r} lacks. Use response={choices}, "
                "or pass it in covariates=."
            )
        for name in self.options.drivers:
            choice("drivers", name, [own for own in self.covariates if own != EXPOSURE])

    def with_options(self, **changes: Any) -> Self:
        """Give the same model of the same data, but for these options."""
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **changes))

    def holding(self, values: Mapping[str, Any]) -> Self:
        """Give the model that also holds these parameters, whose values have the form of those in `fixed`."""
        return dataclasses.replace(self, held=tuple(sorted({**dict(self.held), **values}.items())))

    def without_transient(self, dimension: int) -> Self:
        """Give the same model with Z_t removed, as `fixed={"variance": 0}` does."""
        return self.holding({"variance": 0.0, "theta": (np.inf,) * dimension})

    def with_transient_as_asked(self) -> Self:
        """Undo `without_transient`. A new search may need Z_t to find an optimum, even one at which it is not kept."""
        return dataclasses.replace(self, held=tuple(own for own in self.held if own[0] not in ("variance", "theta")))

    def for_steps(self, steps: int) -> Self:
        """Check the options against series of so many steps, and record that length."""
        self.options.check_orders(steps)
        for effect in self.family.effects:
            effect.check_steps(steps)
        if self.series_effect and steps == 1:
            raise ValueError(
                "series_effect=True needs at least 2 steps, but Y has T=1. For counts, use nugget='estimate' instead."
            )
        if self.options.drivers and not self.memory.summaries:
            raise ValueError(
                "drivers are seen by the surface of memory='history', which binary series with absorbing= lack. "
                "Pass that memory, or leave them as covariates alone."
            )
        return dataclasses.replace(self, steps=steps)

    @property
    def reach(self) -> float:
        """How far the levels of the amounts range."""
        return float(np.ptp(self.response.level(np.array(self.span))))

    def as_other(self, is_earlier: bool) -> Other:
        """Describe this output to another."""
        before = Memory(self.response, 1, self.options.initial, self.options.absorbing).before
        return Other(str(self.output), self.response, before, self.options.absorbing, is_earlier)

    @property
    def fixed(self) -> dict[str, Any]:
        """Every parameter that is held, by the user or by the fit."""
        return dict(self.options.fixed) | dict(self.held)

    @property
    def series_effect(self) -> bool:
        """Whether each series has an intercept. As for any term, a variance of 0 removes it."""
        return self.options.series_effect and self.fixed.get("series_variance") != 0

    @property
    def has_objective(self) -> bool:
        """Whether the search minimises a function. PQL's gradient is that of none."""
        return self.options.method != "pql" or self.family.under_priors

    @property
    def memory(self) -> Memory:
        """The memory that was asked for, before `terms` narrows it to what the model reads."""
        options = self.options
        middle = float(self.response.domain.floor(sum(self.span) / 2))
        usual = middle if options.initial == UNKNOWN else 0.0
        last = Memory(self.response, 1, options.initial, options.absorbing, usual=usual, context=self.context)
        if last.past_is_constant:
            return last
        summaries = self.response.domain.summaries if options.memory == "history" else None
        needs_last = options.absorbing is not None or summaries is not None
        order = max(options.ar_order, options.interaction_order, int(needs_last))
        return dataclasses.replace(last, order=order, summaries=summaries)

    @property
    def _past(self) -> PastFeatures:
        """What the effects may see of the past."""
        memory = self.memory
        return PastFeatures(
            names=() if memory.past_is_constant else (*memory.names, *self.options.drivers),
            span=self.reach,
            has_summaries=self.options.memory == "history",
            input_strength=self.response.domain.summaries.input_strength,
        )

    @functools.cached_property
    def family(self) -> Family:
        """The components of the latent sum.

        Features that are products suit only lags with two values. With others, a surface that evolves rests on cells,
        as that of a whole history does.
        """
        options = self.options
        settings = options.kernel, options.mean if options.orthogonal else None
        levels = tuple(map(len, self.levels))
        on_cells = {} if self.response.domain.outcomes else {"evolving": "history"}
        names = (on_cells.get(name, name) for name in options.effects)
        asked = {name: EFFECTS[name](*settings, self.steps, self._past, levels=levels) for name in names}
        effects = {name: effect for name, effect in asked.items() if self.fixed.get(effect.parameters[0].name) != 0}
        return Family(
            transient=Transient(*settings, options.nugget, self.fixed.get("variance") == 0, levels=levels),
            effects=tuple(effects.values()),
            names=tuple(effects),
            series=SeriesEffect() if self.series_effect else None,
            under_priors=options.bayes or any(effect.needs_priors for effect in effects.values()),
            variational=options.method == "variational",
            dispersion=Dispersion() if self.response.spread_form == "constant" else None,
        )

    def terms(self, input_names: Sequence[str]) -> Terms:
        """List the terms of the mean, less those that were dropped, with a memory that holds just what is read."""
        options = self.options
        memory = self.memory
        has_lags = not memory.past_is_constant
        full = Terms.full(
            dimension=len(input_names),
            ar_order=options.ar_order * has_lags,
            interaction_order=options.interaction_order * has_lags,
            linear=options.mean == "linear",
            memory=memory,
            levels=self.levels,
            covariates=self.covariates,
        )
        names = full.names(input_names)
        repeated = [name for name in names if names.count(name) > 1]
        if repeated:
            source = "covariates has a key" if repeated[0] in self.covariates else "X has a column"
            raise ValueError(f"{source} whose name makes two terms called {repeated[0]!r}. Rename it.")
        groups = full.groups(input_names)
        dropped = [name for group in options.drop for name in groups[choice("drop", group, list(groups))]]
        kept = tuple(pair for pair, name in zip(full.pairs, names, strict=True) if name not in dropped)
        if not kept:
            raise ValueError("drop removes every term of the mean. Keep at least the intercept.")
        read = {feature for _, feature in kept if feature}
        if any(effect.reads_past for effect in self.family.effects):
            read = set(range(1, memory.size + 1))
        of_context = zip(self.context.extents, self.context.scales.tolist(), strict=True)
        extents = [(scale * low, scale * high) for (low, high), scale in of_context]
        extents += [(-self.reach / 2, self.reach / 2)] * len(options.drivers)
        return dataclasses.replace(
            full,
            pairs=kept,
            memory=memory.narrowed(read),
            series_effect=self.series_effect,
            spread=Spread.of(self.response, self.steps, self.span, tuple(extents)),
            drivers=tuple((self.covariates.index(name), self.reach) for name in options.drivers),
            output=self.output,
        )


def in_company(specs: Sequence[Specification]) -> list[Specification]:
    """Give the specification of each of a simulator's outputs the context in which it sees the others."""
    found = []
    for place, spec in enumerate(specs):
        others = tuple(other.as_other(at < place) for at, other in enumerate(specs) if at != place)
        context = Context(bool(spec.response.direction), others, spec.context.extents, spec.reach)
        found.append(dataclasses.replace(spec, context=context or Context()))
    return found
