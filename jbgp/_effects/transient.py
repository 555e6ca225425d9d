"""Z_t: a GP over the inputs that is drawn anew at each step, with an optional nugget."""

import dataclasses

import numpy as np

from jbgp._effects.interface import Start
from jbgp._effects.over_inputs import OverInputs
from jbgp._effects.parameters import Parameter, theta_parameter
from jbgp._effects.screen import Residuals, screen


@dataclasses.dataclass(frozen=True)
class Transient(OverInputs):
    nugget: bool = False

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        nugget = [Parameter("nugget", when_weakest="the data show no such noise")] if self.nugget else []
        return Parameter("variance"), theta_parameter("theta", self.kernel, "variance"), *nugget

    def start(self, residuals: Residuals) -> Start:
        screened = screen(
            dataclasses.replace(residuals, explained=residuals.explained / np.sqrt(len(residuals.values)))
        )
        return Start(screened.evidence, lambda halvings: self.guess(screened, halvings) | {"nugget": 0.1}, residuals)
