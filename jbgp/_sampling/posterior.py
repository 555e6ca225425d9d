"""Draws of p given Y, with their diagnostics."""

import dataclasses
import hashlib
from typing import Any

import numpy as np
from jaxtyping import Float, UInt8

from jbgp._base.arguments import count, instance
from jbgp._base.devices import Reused, cached
from jbgp._base.precision import has_tracer, is_traced
from jbgp._base.pytree import pytree, read_only, static
from jbgp._base.types import Array
from jbgp._effects.field import Field
from jbgp._record.fitted import Fitted
from jbgp._sampling.diagnostics import as_arviz, diagnose, has_mixed


@pytree
class Draws(Reused):
    """Draws of ξ and u, and the field that they multiply."""

    field: Field
    transient: Float[Array, "*draws T r"]
    shared: Float[Array, "*draws k"]


@pytree
class Posterior:
    """What `sample_posterior` returns.

    Attributes:
        p: Draws (chains, draws, n, T) at the training rows. Where a row has replicates or a missing lag,
            p is averaged over their pasts. For counts it is the mean count.
        coef: Draws (chains, draws, m) of the coefficients; constant unless they were sampled.
        acceptance: The mean acceptance probability (chains, T) of each time block.
        shared_acceptance: The same (chains,) for the step of Z₀ and the coefficients; 1 without one.
        ess: The effective sample size (n, T) of each cell of `p`.
        rhat: The split R-hat (n, T) of each cell of `p`.
        sampler: The sampler's name.
    """

    p: Float[Array, "chains draws rows T"]
    coef: Float[Array, "chains draws m"]
    acceptance: Float[Array, "chains T"]
    shared_acceptance: Float[Array, " chains"]
    ess: Float[Array, "rows T"]
    rhat: Float[Array, "rows T"]
    _latent: Draws
    _fingerprint: UInt8[Array, "8"]
    sampler: str = static()

    @property
    def mixed(self) -> bool:
        """Whether every cell has an R-hat of at most 1.05 and an effective sample size of at least 100."""
        return has_mixed(self.ess, self.rhat)

    def thin(self, every: int) -> "Posterior":
        """Keep one draw in `every`, which makes prediction that much cheaper."""
        whole = self.p, self.coef, self._latent.transient, self._latent.shared
        p, coef, transient, shared = (np.array(part[:, :: count("every", every)]) for part in whole)
        if p.shape[1] < 4:
            raise ValueError(f"every={every} leaves under 4 of {self.p.shape[1]} draws. Pass a smaller number.")
        ess, rhat = diagnose(p)
        latent = Draws(self._latent.field, transient, shared)
        return read_only(dataclasses.replace(self, p=p, coef=coef, ess=ess, rhat=rhat, _latent=latent))

    def to_arviz(self) -> Any:
        """Give ArviZ the draws of `p`, and of `coef` if it was sampled."""
        draws = {"p": self.p} | ({"coef": self.coef} if np.ptp(self.coef, axis=(0, 1)).any() else {})
        return as_arviz(draws, {"p": ["row", "step"], "coef": ["term"]}, "Posterior")

    def __repr__(self) -> str:
        if has_tracer(self):
            return f"<jbgp.Posterior: p of shape {self.p.shape}>"
        return (
            f"<jbgp.Posterior: p of shape {self.p.shape}, {self.sampler} sampler, mean acceptance "
            f"{self.acceptance.mean():.2f}, least ESS {self.ess.min():.0f}, largest R-hat {self.rhat.max():.3f}>"
        )


def fingerprint(fitted: Fitted) -> UInt8[np.ndarray, "8"]:
    """Give a few bytes that identify a model's data, and its estimates to single precision."""
    parts = (fitted.training.responses.totals, fitted.training.sites, fitted.approximation.shared)
    digest = hashlib.sha256(b"".join(np.asarray(part, np.float32).tobytes() for part in parts)).digest()
    return np.frombuffer(digest[:8], np.uint8)


def read_draws(posterior: Posterior | None, fitted: Fitted) -> Draws | None:
    """Check a `posterior` argument, and give the draws of all its chains along one axis."""
    if posterior is None:
        return None
    instance("posterior", posterior, Posterior, "the result of jbgp.sample_posterior, or None")
    latent = posterior._latent

    def joined() -> Draws:
        return Draws(latent.field, *(part.reshape(-1, *part.shape[2:]) for part in (latent.transient, latent.shared)))

    if not has_tracer(fitted, posterior) and not np.array_equal(posterior._fingerprint, fingerprint(fitted)):
        raise ValueError("posterior was drawn from another model. Call jbgp.sample_posterior on this one.")
    return joined() if is_traced(posterior) else cached(posterior, "draws", joined)
