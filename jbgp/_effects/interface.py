"""What an effect provides. Fitting, sampling, prediction, summary and storage know nothing else of it.

An effect is a latent term that all steps share: features times standard normal coordinates v. To add one, subclass
`Effect` and `EffectBasis` in a file of their own, and list it in `EFFECTS` in `_record/options.py`. Inputs and
parameters here are scaled to the unit box.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeAlias

from jaxtyping import Float

from jbgp._base.types import Array, Scalar, Sites, Values
from jbgp._data.cells import Locations
from jbgp._effects.parameters import Parameter
from jbgp._effects.screen import Residuals
from jbgp._kernels.correlation import Kernel
from jbgp._kernels.process import Leftover, Process

Read: TypeAlias = Callable[[str, str], Array]
"""Gives a stored array from its name and its axes' letters, which it checks. `d` is the number of inputs."""


class Start(NamedTuple):
    """`values(0)` is the best guess, and `values(h)` one whose ranges are halved h times."""

    evidence: float  # a z value
    values: Callable[[float], Values]
    rest: Residuals  # what the other components have to explain


@dataclasses.dataclass(frozen=True)
class Component(abc.ABC):
    """A part of the latent sum that has covariance parameters: Z_t, or an effect."""

    kernel: Kernel
    orthogonal_to: str | None

    @property
    @abc.abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """Its variance comes first."""

    @abc.abstractmethod
    def start(self, residuals: Residuals) -> Start:
        """Where a search should begin."""

    @abc.abstractmethod
    def choose_anchors(self, values: Values, sites: Sites, rank: int) -> tuple[Array, Scalar]:
        """The inputs that its features should rest on at this rank, and the mean variance that they leave out."""


class EffectBasis(abc.ABC):
    """An effect at given parameters. Subclasses are pytrees."""

    varies: ClassVar[bool]  # whether it depends on the step or the past, as well as on the inputs

    @property
    @abc.abstractmethod
    def anchors(self) -> Float[Array, "r d"]:
        """Those that it was built on."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """The number of its features."""

    @abc.abstractmethod
    def features(self, cells: Locations) -> Float[Array, "#T n #C R"]:
        """At training cells or new ones. An axis along which they do not vary has length 1."""

    @abc.abstractmethod
    def leftover(self, inputs: Sites) -> Leftover:
        """What the features leave out, as a GP over the inputs that is the same at every step."""

    @abc.abstractmethod
    def stored(self) -> dict[str, Array | float]:
        """The arrays that `Effect.load` reads. Their names are the saved format."""

    @abc.abstractmethod
    def with_float32_forms(self) -> Self:
        """With whatever it needs to survive rounding to float32; see `_kernels/single_precision.py`."""

    def over_inputs(self) -> Process:
        """The whole effect as a GP over the inputs, which one that does not vary can give."""
        raise NotImplementedError


class Effect(Component):
    description: ClassVar[str]  # for the summary's heading

    @abc.abstractmethod
    def check_steps(self, steps: int) -> None:
        """Raise `ValueError` if series of this length cannot identify it."""

    @abc.abstractmethod
    def build(self, values: Values, anchors: Float[Array, "r d"]) -> EffectBasis:
        """Pure, and differentiable in `values`. Beside the dense solver, every site is an anchor."""

    @abc.abstractmethod
    def load(self, read: Read) -> EffectBasis:
        """The reverse of `EffectBasis.stored`."""
