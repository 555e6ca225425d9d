"""Which solver a problem gets, and how much memory it needs."""

import dataclasses
import math
from typing import NamedTuple

from jax.sharding import Mesh

from jbgp._base.ram import device_bytes, host_bytes, require_memory
from jbgp._data.training import Training
from jbgp._kernels.orthogonal import quadrature_size
from jbgp._record.specification import Specification
from jbgp._search.constants import ADAPTIVE_RANKS, EXACT_FROM, RANKS, SMALL_WORK


class Ranks(NamedTuple):
    """The ranks of Z_t and of the lasting effects. None is exact, which for Z_t means the dense solver."""

    transient: int | None = None
    lasting: int | None = None


@dataclasses.dataclass(frozen=True)
class Budget:
    """The sizes of a fit, from which its first ranks and its memory follow."""

    sites: int
    steps: int
    slots: int
    terms: int
    parameters: int
    effects: int  # that are not adaptive
    adaptive_rank: int  # the features of those that are
    requested: int | None
    nodes: int  # of an orthogonal kernel's quadrature, for each site
    mesh: Mesh | None
    each_step: str  # as in `Transient`
    series: int  # that have an intercept

    @classmethod
    def of(cls, training: Training, spec: Specification, mesh: Mesh | None = None) -> "Budget":
        """Measure a fit of these data with this specification."""
        steps, sites, slots = training.cells.trials.shape
        dimension = training.sites.shape[1]
        adaptive = len(spec.family.adaptive)
        return cls(
            sites=sites,
            steps=steps,
            slots=slots,
            terms=len(training.terms.pairs),
            parameters=len(spec.family.entries(dimension)),
            effects=len(spec.family.effects) - adaptive,
            adaptive_rank=adaptive * ADAPTIVE_RANKS[0],
            requested=spec.options.rank,
            nodes=quadrature_size(spec.options.kernel, dimension) * spec.options.orthogonal,
            mesh=mesh,
            each_step=spec.family.transient.each_step,
            series=math.prod(training.responses.trials.shape[:2]) * spec.series_effect,
        )

    def all_at(self, rank: int | None) -> Ranks:
        """Give this rank to each GP that the model has. A rank of n or more is exact."""
        rank = rank if rank is not None and rank < self.sites else None
        return Ranks(rank if self.each_step == "gp" else None, rank if self.effects else None)

    def with_adaptive_rank(self, rank: int) -> "Budget":
        """Give the budget of the same fit with so many adaptive features."""
        return dataclasses.replace(self, adaptive_rank=rank)

    def _sizes(self, ranks: Ranks) -> tuple[int, int]:
        """Count the features of Z_t, and those of the lasting effects."""
        block = (ranks.transient or self.sites) if self.each_step == "gp" else 1
        return block, (ranks.lasting or self.sites) * self.effects

    def bytes(self, ranks: Ranks) -> float:
        """Estimate a device's peak memory in a fit: that of two iterates, and the scratch space of an iteration.

        A mesh shares out the steps. Every device holds the prior and its derivatives whole.
        """
        block, lasting = self._sizes(ranks)
        steps = math.ceil(self.steps / (1 if self.mesh is None else self.mesh.size))
        shared = self.terms + lasting + self.adaptive_rank
        blocks = steps * (4 * block**2 + 6 * self.sites * shared)
        cells = 8 * steps * self.sites * self.slots * (self.terms + self.parameters)
        cells += (self.parameters + 6) * steps * self.sites * self.slots * self.adaptive_rank
        cells += 4 * self.sites * self.slots * shared * bool(self.series)
        if self.each_step != "nothing":
            cells += self.series * (4 * self.series + self.sites * (6 * steps + 3 * self.slots))
        prior = 4 * self.parameters * self.sites * (block + lasting)
        return 8.0 * (blocks + cells + prior + (self.parameters + 2) * self.nodes * (self.sites + max(block, lasting)))

    def result_bytes(self, ranks: Ranks) -> float:
        """Estimate the memory of the design and the finished model, which every host holds whole."""
        block, lasting = self._sizes(ranks)
        blocks = block * (block + self.terms + lasting + self.adaptive_rank)
        return 8.0 * self.steps * (blocks + self.sites * self.slots * (self.terms + 4))

    def _needs(self, ranks: Ranks) -> list[tuple[float, float]]:
        """Pair what is needed with what there is, on each device and on the host."""
        return [(self.bytes(ranks), device_bytes(self.mesh)), (self.result_bytes(ranks), host_bytes())]

    def fits(self, ranks: Ranks) -> bool:
        """Say whether a fit at these ranks has room."""
        return all(needed <= limit for needed, limit in self._needs(ranks))

    def _exact_where_cheaper(self, ranks: Ranks) -> Ranks:
        """Make exact any GP whose rank is so near the number of sites that it saves nothing, if there is room."""
        for name, rank in ranks._asdict().items():
            if rank and rank >= EXACT_FROM[name] * self.sites:
                exact = ranks._replace(**{name: None})
                ranks = exact if rank >= self.sites or self.fits(exact) else ranks
        return ranks

    def first_ranks(self) -> Ranks:
        """Give the ranks that were requested, or else those to begin with. Raise `MemoryError` if they cannot fit."""
        affordable = max(r for r in RANKS if r == RANKS[0] or (self.steps + 2) * self.sites * r**2 <= SMALL_WORK)
        ranks = self.all_at(self.requested) if self.requested else self._exact_where_cheaper(self.all_at(affordable))
        if not self.fits(ranks):
            fitting = [2**k for k in range(11) if 2**k < self.sites and self.fits(self.all_at(2**k))]
            remedy = f"No rank fits: use fewer inputs or steps{', or the default kernel' if self.nodes else ''}."
            if fitting:
                size = self.bytes(self.all_at(fitting[-1])) / 2**30
                remedy = f"Pass rank={fitting[-1]}, which needs about {size:.3g} GiB."
            elif self.series and self.each_step != "nothing":
                remedy = (
                    f"Z_t or a nugget ties the {self.series} series' intercepts together. Without either, as with "
                    "fixed={'variance': 0}, memory is linear in their number."
                )
            solver = f"at rank {ranks.transient or ranks.lasting}" if any(ranks) else "with the dense solver"
            for needed, limit in self._needs(ranks):
                work = f"Fitting {self.sites} distinct inputs and {self.steps} steps {solver}"
                require_memory(needed, limit, work, remedy)
        return ranks

    def raised(self, ranks: Ranks, name: str) -> Ranks:
        """Raise the rank called `name` to the next, or leave it if there is none that fits."""
        rank = getattr(ranks, name)
        if rank is None:
            return ranks
        larger = self._exact_where_cheaper(ranks._replace(**{name: next((r for r in RANKS if r > rank), rank)}))
        return larger if self.fits(larger) else ranks
