"""What a predictive check asks of series of counts."""

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.types import Array


def count_statistics(counts: Float[Array, "*sets series T"], seen: Bool[Array, "series T"]) -> dict[str, Array]:
    """Describe the steps and the whole paths of each set of series. Only the cells that are `seen` count.

    Sizes are taken as square roots, so that a few large runs do not decide everything.
    """

    def mean(values: Array, among: Array) -> Array:
        return np.sum(values * among, axis=(-2, -1)) / max(int(among.sum()), 1)

    has_data = seen.any(axis=-1)
    counts = np.where(seen, counts, 0.0)[..., has_data, :]
    seen = seen[has_data]
    roots = np.sqrt(counts)
    has_change = seen[:, 1:] & seen[:, :-1]
    changes = np.diff(roots, axis=-1)
    mean_square = mean(changes**2, has_change)
    in_a_row = mean(changes[..., 1:] * changes[..., :-1], has_change[:, 1:] & has_change[:, :-1])
    return {
        "share of 0s": mean(counts == 0, seen),
        "rms change of the root": np.sqrt(mean_square),
        "correlation of changes": in_a_row / np.maximum(mean_square, np.finfo(float).tiny),
        "mean root of peak": roots.max(axis=-1).mean(axis=-1),
        "mean step of peak": 1 + roots.argmax(axis=-1).mean(axis=-1),
        "sd of root of total": np.sqrt(counts.sum(axis=-1)).std(axis=-1),
    }
