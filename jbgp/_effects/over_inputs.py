"""What the GPs over the inputs have in common."""

from jaxtyping import Float

from jbgp._base.precision import namespace
from jbgp._base.types import Array, Sites, Values
from jbgp._effects import anchors as placing
from jbgp._effects.interface import Anchored, Read
from jbgp._effects.score_tests import ScoreTest
from jbgp._kernels.process import Basis, Process


class OverInputs(Anchored):
    """A component whose first two parameters are the variance and the θ of a GP over the inputs."""

    def process(self, values: Values) -> Process:
        """Give its GP over the inputs at these values."""
        variance, theta = (namespace(values).asarray(values[parameter.name]) for parameter in self.parameters[:2])
        return Process(variance, theta, self.kernel, self.orthogonal_to, self.levels)

    def guess(self, tested: ScoreTest, halvings: float) -> dict[str, float]:
        """Name the variance and θ that a score test suggests, after so many halvings of the range."""
        return dict(zip((p.name for p in self.parameters[:2]), tested.guess(self.kernel, halvings), strict=True))

    def choose_anchors(self, values: Values, sites: Sites, rank: int, anywhere: bool) -> Array:
        process = self.process(values)
        sites = placing.guides(sites, rank) if anywhere else sites
        found = placing.pivots(process, sites, rank)
        return placing.drawn_in(process, sites, found) if anywhere else found

    def left_out(self, values: Values, sites: Sites, anchors: Float[Array, "r d"]) -> float:
        return placing.left_out(self.process(values), sites, anchors)

    def load_basis(self, read: Read, projected: bool = True) -> Basis:
        """Read the basis that `stored_basis` wrote."""
        process = Process(read("variance", ""), read("theta", "d"), self.kernel, self.orthogonal_to, self.levels)
        return Basis(process, read("anchors", "rd"), read("projection", "rr") if projected else None)


def stored_basis(basis: Basis) -> dict[str, Array | float]:
    """Name the arrays of a basis for a saved file."""
    arrays = {"variance": basis.process.variance, "theta": basis.process.theta, "anchors": basis.anchors}
    return arrays if basis.projection is None else arrays | {"projection": basis.projection}
