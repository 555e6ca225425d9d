"""The sampler in the form that `numpyro.infer.MCMC` drives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpyro.infer.mcmc import MCMCKernel

from jbgp._base.arguments import instance, probability
from jbgp._base.devices import new_views
from jbgp._base.precision import float64, has_tracer, numerics, to_numpy
from jbgp._base.types import Array
from jbgp._model import Model, read_single
from jbgp._sampling.gibbs import Chain, start_chain, transition, words_needed
from jbgp._sampling.given_start import start_near
from jbgp._sampling.noise import Noise
from jbgp._sampling.sample import prepare


class GibbsState(NamedTuple):
    """What NumPyro carries between transitions. It replaces `rng_key` to carry on, so the next transition uses that."""

    z: dict[str, Float[Array, "..."]]
    acceptance: Float[Array, "*chains T"]
    chain: Chain
    rng_key: jax.Array
    num_warmup: Int[Array, "*chains"]


def _typed(key: jax.Array) -> jax.Array:
    """Give a typed key, from a typed or a raw one."""
    return key if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)


class MetropolisWithinGibbs(MCMCKernel):
    """The transition that `sample_posterior` runs, for use with `numpyro.infer.MCMC`.

    Its samples are `"p"` (n, T) and, if they are sampled, `"coef"` (m,); `"acceptance"` is an extra field.
    `init_params` may give either, and the chain starts from the nearest state that the model allows. It runs in your
    precision, with sequential, parallel or vectorized chains.

    Args:
        model: A fitted model.
        sampler: `"block"` or `"single_site"`.
        sample_coef: As in `sample_posterior`.
    """

    def __init__(self, model: Model, sampler: str = "block", sample_coef: bool | None = None) -> None:
        fitted = read_single(model, "MetropolisWithinGibbs")
        with float64():
            target, readout = to_numpy(prepare(fitted, sampler, sample_coef))
        self._prepared = (target, readout, fitted.to_user)
        self._sampler = sampler
        self._shapes: dict[str, tuple[int, ...]] = {"p": readout.weights.shape[:2]}
        if target.shared_root.shape[1] == len(target.shared):
            self._shapes["coef"] = model.coef.shape

    @property
    def model(self) -> None:
        """None, as for any NumPyro kernel that was not built from a NumPyro model. ArviZ asks for it."""
        return None

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z",)

    def _arrays(self) -> Any:
        """Give the target, the readout and the coefficients' map as JAX arrays in the user's precision."""
        return jax.tree.map(jnp.asarray, new_views(self._prepared))

    def _state(self, chain: Chain, key: jax.Array, like: jax.Array, num_warmup: Int[Array, ""]) -> GibbsState:
        """Read the samples off a chain. The state's key is typed or raw, as `like` is."""
        target, readout, to_user = self._arrays()
        p, _, shared = readout.draw(target, chain.blocks.position, chain.shared, chain.series)
        z = {"p": p} | ({"coef": to_user @ shared[-len(to_user) :]} if "coef" in self._shapes else {})
        key = key if _typed(like) is like else jax.random.key_data(key)
        return GibbsState(z, acceptance=chain.acceptance[:-1], chain=chain, rng_key=key, num_warmup=num_warmup)

    def _read_start(self, init_params: Any, chains: tuple[int, ...]) -> dict[str, Array]:
        """Check `init_params`, which has a leading axis if the `chains` are vectorised."""
        given = {} if init_params is None else init_params
        instance("init_params", given, Mapping, "a dict, or None")
        for name, value in given.items():
            if name not in self._shapes:
                remedy = "Pass sample_coef=True." if name == "coef" else f"Choose from {list(self._shapes)}."
                raise ValueError(f"init_params has {name!r}, which is not sampled. {remedy}")
            if np.shape(value) != chains + self._shapes[name]:
                raise ValueError(
                    f"init_params[{name!r}] has shape {np.shape(value)}. Pass {self._shapes[name]} for each chain."
                )
            if name == "p":
                probability("init_params['p']", value, closed=True)
            elif not has_tracer(value) and not np.isfinite(value).all():
                raise ValueError("init_params['coef'] is not finite. Pass finite values.")
        return {name: jnp.asarray(value, float) for name, value in given.items()}

    @numerics()
    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: Mapping[str, Array] | None,
        model_args: object,
        model_kwargs: object,
    ) -> GibbsState:
        """Start a chain for each key, from the Gaussian approximation or near `init_params`."""

        def start(key: jax.Array, given: dict[str, Array]) -> GibbsState:
            target, readout, to_user = self._arrays()
            own, *others = jax.random.split(_typed(key), 4)
            chain = jax.tree.map(jnp.asarray, start_chain(lambda shape: jax.random.normal(others.pop(), shape), target))
            if given:
                beta = jnp.linalg.solve(to_user, given["coef"]) if "coef" in given else None
                chain = start_near(chain, target, readout, given.get("p"), beta)
            return self._state(chain, own, key, jnp.asarray(num_warmup, int))

        # NumPyro hands vectorized chains a batch of keys, and leaves the mapping to the kernel.
        chains = _typed(rng_key).shape
        return jax.jit(jax.vmap(start) if chains else start)(rng_key, self._read_start(init_params, chains))

    @numerics()
    def sample(self, state: GibbsState, model_args: object, model_kwargs: object) -> GibbsState:
        """Make one transition of each chain."""

        def step(state: GibbsState) -> GibbsState:
            target = self._arrays()[0]
            key, used = jax.random.split(_typed(state.rng_key))
            noise = Noise(jax.random.bits(used, (words_needed(target, self._sampler),), jnp.uint32))
            chain = transition(noise, state.chain, target, state.num_warmup, self._sampler)
            return self._state(chain, key, state.rng_key, state.num_warmup)

        return (jax.vmap(step) if state.chain.iteration.ndim else step)(state)
