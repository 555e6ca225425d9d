"""What an effect provides. Fitting, sampling, prediction, summary and storage know nothing else of it.

An effect is a latent term that all steps share: features times standard normal coordinates v. To add one, subclass
`Effect` and `EffectBasis` in a file of their own, and list it in `EFFECTS` in `_record/options.py`. Inputs and
parameters here are scaled to the unit box.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

from jaxtyping import Float

from jbgp._base.types import Array, Inputs, Pasts, PerCell, Sites, Values
from jbgp._data.cells import Locations
from jbgp._effects.omitted import Omitted
from jbgp._effects.parameters import Parameter
from jbgp._effects.score_tests import Residuals
from jbgp._kernels.correlation import Kernel
from jbgp._kernels.process import Process
from jbgp._solvers.factored import Factored

TOLERATED_LOSS = 0.0025
"""What a low rank, or a spread that is out of date, may cost the variational bound for each cell with data.

That is also about the most that either costs a log score.
"""

Read: TypeAlias = Callable[[str, str], Array]
"""Gives a stored array from its name and its axes' letters, which it checks. `d` is the number of inputs."""


class Start(NamedTuple):
    """A component's proposal for where to begin.

    `values(0)` is its best guess; `values(h)` has ranges halved h times.
    """

    evidence: float  # a z value
    values: Callable[[float], Values]
    rest: Residuals  # what the other components have to explain
    decisive: bool = True  # whether strong evidence makes other starts needless


@dataclasses.dataclass(frozen=True)
class Component(abc.ABC):
    """A part of the latent sum that has covariance parameters: Z_t, an effect, or the series' intercepts."""

    @property
    @abc.abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """Its parameters, of which the first is its variance."""

    @abc.abstractmethod
    def start(self, residuals: Residuals) -> Start:
        """Propose where a search should begin, from what a plain regression left unexplained."""


@dataclasses.dataclass(frozen=True)
class Anchored(Component):
    """A component that has features: Z_t or an effect. `levels` counts those of each categorical input."""

    kernel: Kernel
    orthogonal_to: str | None
    levels: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)

    @abc.abstractmethod
    def choose_anchors(self, values: Values, sites: Sites, rank: int, anywhere: bool) -> Array:
        """Choose the inputs that its features rest on at this rank. They are sites, unless they may be `anywhere`."""

    @abc.abstractmethod
    def left_out(self, values: Values, sites: Sites, anchors: Float[Array, "r d"]) -> float:
        """Give the mean variance over the sites that features on these anchors leave out."""


class EffectBasis(abc.ABC):
    """An effect at given parameters. Subclasses are pytrees, and derive from one of the next two."""

    @property
    @abc.abstractmethod
    def anchors(self) -> Any:
        """The anchors that it was built on."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """The number of its features."""

    @abc.abstractmethod
    def features(self, cells: Locations) -> Float[Array, "#T n #C R"]:
        """Give its features at training cells or new ones. An axis along which they do not vary has length 1."""

    def factored(self, cells: Locations) -> Float[Array, "#T n #C R"] | Factored:
        """Give the features as a product of factors, if they have that form."""
        return self.features(cells)

    @abc.abstractmethod
    def omitted(self, inputs: Inputs, steps: int) -> Omitted:
        """Give what the features leave out at the first `steps`."""

    @abc.abstractmethod
    def omitted_variance(self, inputs: Inputs, steps: int, past: Pasts) -> Float[Array, " rows #steps #pasts"]:
        """Give the variance that the features leave out at the first `steps`, after these pasts."""

    @abc.abstractmethod
    def stored(self) -> dict[str, Array | float]:
        """Give the arrays that `Effect.load` reads. Their names are the saved format."""

    @abc.abstractmethod
    def with_float32_forms(self) -> Self:
        """Add whatever it needs to survive rounding to float32; see `_kernels/single_precision.py`."""


class LastingBasis(EffectBasis):
    """An effect of the inputs alone. Beside a low-rank Z_t, what its rank leaves out joins the blocks' diagonal."""

    @abc.abstractmethod
    def resized(self, count: int) -> Self:
        """Keep so many of its first features as they are. Any that must be added are 0."""

    @abc.abstractmethod
    def over_inputs(self) -> Process:
        """Give the whole effect as a GP."""


class VaryingBasis(EffectBasis):
    """An effect that depends on the step or the past."""

    def whole_variance(self, inputs: Sites) -> Float[Array, " n"] | None:
        """Give its prior variance, or None if its features leave nothing out.

        The variational bound allows for what they leave out. The other methods ignore it.
        """
        return None


class Adapted(abc.ABC):
    """What an adaptive effect has chosen for its features to rest on. Subclasses are pytrees."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """The number of features."""


@dataclasses.dataclass(frozen=True)
class PastFeatures:
    """The features of the past that an effect may read. Fits that differ only in their names share programs."""

    names: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    span: float = 1.0  # about how far each of them ranges
    has_summaries: bool = False  # whether the model remembers its whole past, or only lags
    input_strength: float = 1.0  # as in `Summaries`
    count: int = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", len(self.names))


@dataclasses.dataclass(frozen=True)
class Effect(Anchored):
    """An effect of a model with so many `steps`."""

    steps: int = 0
    past: PastFeatures = dataclasses.field(default_factory=PastFeatures)

    replaces: ClassVar[tuple[str, ...]] = ()  # the effects that are special cases of it
    reads_past: ClassVar[bool] = False  # whether it sees every feature of the past, even one that the mean has dropped
    needs_priors: ClassVar[bool] = False  # whether it is too flexible to be fitted by its likelihood alone
    optional: ClassVar[tuple[tuple[str, ...], ...]] = ()  # groups of parameters that go to their limits unless needed
    parameter_cost: ClassVar[float] = 1.0  # what a parameter beside it must gain in log-likelihood; this is AIC's
    resolution: ClassVar[float] = 0.0  # how far, in squared standard errors, choosing its basis again moves an optimum

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """A few words for the summary's heading."""

    def starts_in_place_of(self, transient: Process) -> list[Values]:
        """List any starts at which it is like this Z_t, but for a correlation between neighbouring steps."""
        return []

    @abc.abstractmethod
    def check_steps(self, steps: int) -> None:
        """Raise `ValueError` if series of this length cannot identify it."""

    @abc.abstractmethod
    def build(self, values: Values, anchors: Any) -> EffectBasis:
        """Build its basis, purely and differentiably in `values`. Where it is to be exact, every site is an anchor."""

    @abc.abstractmethod
    def load(self, read: Read) -> EffectBasis:
        """Build its basis from the arrays that `EffectBasis.stored` gave."""


class AdaptiveEffect(Effect):
    """An effect that chooses its own features, by how much the data say about each. `rank=` does not apply to it."""

    reach: ClassVar[float] = 1.0  # how far the coordinate of a range may move before the features are chosen again
    trial_bases: ClassVar[int] = 3  # how many bases of too low a rank a start may use, while its ranges are guesses

    @abc.abstractmethod
    def adapt(
        self, values: Values, cells: Locations, weights: PerCell, ranks: Sequence[int], tolerance: float
    ) -> tuple[Adapted, float]:
        """Choose features at these IWLS weights, and give the error that leaving out the rest adds; 1 is tolerable.

        Their number is the first of the `ranks` whose error is within the tolerance, or else the last.
        """
