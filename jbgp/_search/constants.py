"""Every number that steers the search, with the reason for it."""

# When a search ends. Each tolerance is a squared distance from the optimum, in standard errors.

ROUGH_TOLERANCE = 1e-2
"""While a basis may still change, a tenth of a standard error is as close as its optimum is worth finding."""

FINAL_TOLERANCE = 1e-7
"""Estimates are printed to about four digits, and this settles them all."""

COMPILED_TOLERANCES = {"float64": (FINAL_TOLERANCE, 1e-16), "float32": (1e-4, 1e-5)}
"""A compiled search has converged at the first. It goes on towards the second, so that it is smooth in the data."""

MOST_FURTHER_ITERATIONS = 10
"""Going on converges quickly or not at all, so it stops after this many iterations."""

FLAT_CURVATURE = 1e-8
"""This is added to the curvature in a derivative, so that a parameter that the data say nothing of does not move."""

# Where it starts.

CLEAR_EVIDENCE = 8.0
"""Above this z value the score test's best range stands out so far that other starts only find the same optimum."""

HALVINGS = (0, 3, -3, 6, 1.5, -1.5, 4.5, -6, 8, -4.5)
"""Each start halves the score test's θ this many times. The early ones lie far apart, and the later ones fill in."""

STARTS_IN_DOUBT = 4
"""Weak data often have one optimum at short ranges and another at long ones, and four starts reach both."""

STARTS_UNDER_PRIORS = 2
"""Priors remove most false optima, so fewer starts will do."""

BETTER_BY = 1e-3
"""A rival must lower the objective by this much, so that equal optima do not swap on rounding error."""

SMALL_VARIANCE = 0.1
"""When an effect takes over the shape of Z_t, Z_t starts again from a variance that lets it either grow or vanish."""

# What it switches off.

HOPELESS_LOSS = 30.0
"""A fit without some term is given up once it is this far behind, since the other terms never make up so much."""

SCORE_TEST_BINS = 256
"""The score test for Z_t pools the sites in this many bins, because its cost is quadratic in their number."""

UNCHECKED_MARGIN = 3.0
"""A gain that a score test predicts must exceed a term's price by this much, since smaller ones arise by chance."""

# How its bases adapt.

MOST_ROUNDS = 5
"""Ranks only rise, and they settle in two or three rounds. This bounds the rare fit whose estimates keep moving."""

RANKS = (63, 96, 126, 192, 252, 384, 504, 768, 1024)
"""The automatic ranks of Z_t and of a lasting effect are few, since each is compiled.

They stop short of powers of two, so that a block or its halves can be factored on one thread; see `factors.roots`.
"""

ADAPTIVE_RANKS = (128, 256, 384, 512, 768, 1024, 1536)
"""An effect that adapts its own basis chooses among these. It factors no blocks, so it can afford more."""

SMALL_WORK = 2e7
"""An iteration of fewer operations takes a few milliseconds whatever its rank, so accuracy is free up to here."""

EXACT_FROM = {"transient": 0.4, "lasting": 0.8}
"""From this rank, as a share of the sites, the exact solver costs no more than the low-rank one."""

RANK_MARGIN = 0.9
"""Anchors are chosen to meet this share of the tolerance, because rough estimates will still move."""

FEATURE_MARGIN = 0.7
"""An adaptive basis leaves more room, since the features that it needs move with the weights."""

REFIT_MARGIN = 0.7
"""So does a rank that `refit` raises, since it gets no second chance."""

MOST_WEIGHT = 1.0
"""No rank would satisfy the huge weight of a large count. At this one, a basis leaves out as little as Z_t's."""

MOST_BASES = 12
"""That covers a move across the whole span of a coordinate. The last basis is kept, so that the search ends."""

NEGLIGIBLE_INFORMATION = 0.3
"""New data keep an old basis if it leaves this little more unused, in units of a feature's signal-to-noise ratio."""

# How it averages.

FEWEST_NODES = 8
"""With few parameters, one node more than their number would not see the posterior's skew."""

LEAST_PRECISION = 0.2
"""The prior of a log strength has a long lower tail, which its curvature alone would make endless."""

NODE_POWER = 0.1
"""This power of a strength has a nearly symmetric posterior, so the nodes are placed on that scale."""

TOO_FAR = 3.0
"""Nodes at which the objective rises this many times more than a normal's would are placed again, half as far out."""

SETTLED_DRIFT = 0.02
"""A node's mode is found once an IWLS step drifts less than this, since that step ends within about its square."""

MOST_NODE_STEPS = 12
"""IWLS converges quadratically from the centre's mode, so a node that needs more steps lies too far out."""
