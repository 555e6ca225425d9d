"""What the GPs over the inputs have in common."""

import numpy as np
from jaxtyping import Float

from jbgp._base.padding import with_copies
from jbgp._base.precision import namespace, run
from jbgp._base.types import Array, Sites, Values
from jbgp._effects.interface import Anchored, Read
from jbgp._effects.screen import Screen
from jbgp._kernels.process import Basis, Process
from jbgp._solvers.pivots import choose_anchors
from jbgp._solvers.whitening import whitened_basis

_DRAWN_IN = (0.09, 0.18, 0.27)
_FEW_VALUES = 5  # An input with no more is known only at those, so its anchors stay there.


def _left_out(process: Process, anchors: Float[Array, "r d"], sites: Sites) -> Float[Array, " n"]:
    return whitened_basis(process, anchors).leftover(sites).variance


class OverInputs(Anchored):
    """A component whose first two parameters are the variance and the θ of a GP over the inputs."""

    def process(self, values: Values) -> Process:
        variance, theta = (namespace(values).asarray(values[parameter.name]) for parameter in self.parameters[:2])
        return Process(variance, theta, self.kernel, self.orthogonal_to, self.levels)

    def guess(self, screened: Screen, halvings: float) -> dict[str, float]:
        return dict(zip((p.name for p in self.parameters[:2]), screened.guess(self.kernel, halvings), strict=True))

    def choose_anchors(self, values: Values, sites: Sites, rank: int, anywhere: bool) -> Array:
        """Pivots lie at the design's edges. Drawn to its centre, they can leave out half as much of a smooth GP."""
        anchors = pivots = run(choose_anchors, self.process(values), with_copies(sites), rank=rank)
        if not anywhere:
            return anchors
        distinct = 1 + np.count_nonzero(np.diff(np.sort(sites, axis=0), axis=0), axis=0)
        movable = (distinct > _FEW_VALUES) & (np.array(self.levels or 0) == 0)
        least = self.left_out(values, sites, anchors)
        for share in _DRAWN_IN:
            moved = pivots + share * movable * (sites.mean(axis=0) - pivots)
            if (found := self.left_out(values, sites, moved)) >= least:
                break
            anchors, least = moved, found
        return anchors

    def left_out(self, values: Values, sites: Sites, anchors: Float[Array, "r d"]) -> float:
        return float(run(_left_out, self.process(values), anchors, with_copies(sites))[: len(sites)].mean())

    def load_basis(self, read: Read, projected: bool = True) -> Basis:
        process = Process(read("variance", ""), read("theta", "d"), self.kernel, self.orthogonal_to, self.levels)
        return Basis(process, read("anchors", "rd"), read("projection", "rr") if projected else None)


def stored_basis(basis: Basis) -> dict[str, Array | float]:
    arrays = {"variance": basis.process.variance, "theta": basis.process.theta, "anchors": basis.anchors}
    return arrays if basis.projection is None else arrays | {"projection": basis.projection}
