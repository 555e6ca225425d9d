"""How a calibration's estimate depends on the emulator's errors."""

from jaxtyping import Float

from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array


@pytree
class Influence:
    """An error in the logit of a field cell moves the estimate by minus `directions` times it, in standard errors."""

    controls: Float[Array, "rows known"]  # in the user's units, as are the covariates
    covariates: Float[Array, "rows steps K"]
    lags: Float[Array, "#rows #steps pasts L"]
    directions: Float[Array, "rows steps pasts q"]
    unknown: tuple[int, ...] = static()
    input_names: tuple[str, ...] = static()
    covariate_names: tuple[str, ...] = static()
