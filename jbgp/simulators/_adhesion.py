"""Repeated receptor–ligand contacts with free-induction memory, by Gillespie's algorithm."""

import math
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jbgp._base.arguments import random_key, require_concrete, size
from jbgp._base.precision import float64
from jbgp._base.progress import progress_bar
from jbgp._base.types import Array, Count, Data, Key, Scalar, Seed
from jbgp._data.inputs import describe, read_new_inputs
from jbgp._data.labels import Axis

ADHESION_RANGES = MappingProxyType(
    {
        "Kf_p": (1.0, 100.0),
        "Kr_p": (0.1, 100.0),
        "T_half": (0.1, 10.0),
        "Tc": (0.1, 10.0),
        "Tw": (0.1, 10.0),
        "Kc": (0.1, 10.0),
    }
)
"""The six control variables of `cell_adhesion` in order, with the ranges of the paper's section 6."""

_BYTES_PER_SERIES = 256  # while one contact is simulated
_MOST_EVENTS = 1e6


@jax.jit
def _contact(
    key: Key,
    active: Bool[Array, "n replicates"],
    controls: Float[Array, "n 6"],
    on_rate: Scalar | Count,
    off_rate: Scalar | Count,
) -> tuple[Bool[Array, "n replicates"], Bool[Array, "n replicates"]]:
    """Simulate one contact and the wait after it.

    Give whether it ended in adhesion, and whether the cluster is active.
    """
    on_gain, off_gain, half_life, duration, wait, proofreading = controls.T[..., None]
    decay = math.log(2) / half_life

    def react(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Draw the next reaction of every cluster. One whose time falls after the contact does not happen."""
        key, time, bonds, active = state
        key, draw_key = jax.random.split(key)
        clock, pick = jax.random.uniform(draw_key, (2, *time.shape))
        bind = on_rate * jnp.where(active, on_gain, 1.0)
        unbind = bonds * off_rate * jnp.where(active, off_gain, 1.0)
        total = bind + unbind + jnp.where(active, decay, bonds * proofreading)
        time -= jnp.log1p(-clock) / total
        happens = time < duration
        pick = pick * total
        change = jnp.where(pick < bind, 1, jnp.where(pick < bind + unbind, -1, 0))
        return key, time, bonds + happens * change, active ^ (happens & (change == 0))

    start = (key, jnp.zeros(active.shape), jnp.zeros(active.shape, int), jnp.asarray(active))
    key, _, bonds, active = lax.while_loop(lambda state: jnp.any(state[1] < duration), react, start)
    return bonds > 0, active & (jax.random.uniform(key, active.shape) < jnp.exp(-decay * wait))


def cell_adhesion(
    key: Seed,
    X: Data,
    replicates: int = 50,
    contacts: int = 100,
    *,
    on_rate: float = 0.3,
    off_rate: float = 0.5,
    progress: bool | None = None,
) -> Float[np.ndarray, "n replicates contacts"]:
    """Simulate an adhesion frequency assay. This is jbgp's own model, not the paper's simulator or data.

    One receptor cluster is resting or active and holds b bonds. During a contact of length `Tc`, a bond
    forms at `on_rate` and one breaks at b × `off_rate`; in an active cluster these are multiplied by `Kf_p`
    and `Kr_p`. A resting cluster activates at b × `Kc`, and an active one rests at ln 2 / `T_half`. The
    contact scores 1 if a bond remains at its end. Then all bonds break, and the decay goes on for `Tw`.

    Args:
        key: A JAX key or an integer seed.
        X: Control variables (n, 6), in the order, or with the names, of `ADHESION_RANGES`. Times are in
            seconds and rates per second. `Kc` = 0 turns the memory off.
        replicates: Independent series for each row.
        contacts: Contacts in each series.
        on_rate: The resting cluster's rate of forming bonds.
        off_rate: The resting rate at which one bond breaks.
        progress: Show a bar. None shows one on long work in a terminal or notebook.

    Returns:
        Scores of 0 and 1, (n, replicates, contacts).
    """
    require_concrete("simulators.cell_adhesion", key, X)
    names = tuple(ADHESION_RANGES)
    controls = read_new_inputs(X, names, Axis(names), "X").cells
    key = random_key(key)
    wrong = (controls < 0) | ((controls == 0) & np.isin(names, ["Kf_p", "T_half"]))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise ValueError(
            f"X {describe(names, column)} is {controls[row, column]:g} in row {row}. Pass positive values."
        )
    if not (0 < on_rate < np.inf and 0 <= off_rate < np.inf):
        raise ValueError(f"on_rate={on_rate!r} and off_rate={off_rate!r} are not both rates. Pass positive numbers.")
    events = np.max(on_rate * np.maximum(controls[:, 0], 1) * controls[:, 3])
    if events > _MOST_EVENTS:
        raise ValueError(f"X and on_rate imply about {events:.2g} events in one contact. Lower Kf_p, Tc or on_rate.")
    series = len(controls) * size("replicates", replicates, _BYTES_PER_SERIES * len(controls))
    scores = np.empty((len(controls), replicates, size("contacts", contacts, 8 * series)))
    with float64(), progress_bar(progress, "Simulating", contacts) as bar:
        active = jnp.zeros(scores.shape[:2], bool)
        for contact in range(contacts):
            scores[..., contact], active = _contact(
                jax.random.fold_in(key, contact), active, controls, on_rate, off_rate
            )
            bar.update()
    return scores
