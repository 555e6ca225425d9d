"""Which solver a problem gets, and how much memory it needs."""

import dataclasses
import math

from jax.sharding import Mesh

from jbgp._base.memory import device_bytes, host_bytes, require_memory
from jbgp._data.training import Training
from jbgp._effects.interface import SelfRanked
from jbgp._kernels.orthogonal import quadrature_size
from jbgp._record.options import Options

FIRST_RANK = 64
OWN_RANKS = (128, 256, 384, 512, 768, 1024, 1536)
"""The ranks that an effect may pick for itself. They are few, since each is compiled."""
_LARGEST_RANK = 1024
_LARGEST_DENSE = 1000


@dataclasses.dataclass(frozen=True)
class Budget:
    """A rank of None is the dense solver."""

    sites: int
    steps: int
    slots: int
    terms: int
    parameters: int
    effects: int  # that have Z_t's rank
    own_rank: int  # of those that pick their own
    requested: int | None
    nodes: int  # of an orthogonal kernel's quadrature, for each site
    mesh: Mesh | None
    each_step: str  # as in `Transient`
    series: int  # that have an intercept

    @classmethod
    def of(cls, training: Training, options: Options, mesh: Mesh | None = None) -> "Budget":
        (steps, sites, slots), dimension = training.cells.trials.shape, training.sites.shape[1]
        own = sum(isinstance(effect, SelfRanked) for effect in options.family.effects)
        return cls(
            sites=sites,
            steps=steps,
            slots=slots,
            terms=len(training.terms.pairs),
            parameters=len(options.family.entries(dimension)),
            effects=len(options.effects) - own,
            own_rank=own * OWN_RANKS[0],
            requested=options.rank,
            nodes=quadrature_size(options.kernel, dimension) * options.orthogonal,
            mesh=mesh,
            each_step=options.family.transient.each_step,
            series=math.prod(training.responses.trials.shape[:2]) * options.series_effect,
        )

    @property
    def has_rank(self) -> bool:
        """Whether the solver's rank matters to any GP."""
        return self.each_step == "gp" or self.effects > 0

    def block_size(self, rank: int | None) -> int:
        """The number of Z_t's features."""
        return (rank or self.sites) if self.each_step == "gp" else 1

    def with_own_rank(self, rank: int) -> "Budget":
        return dataclasses.replace(self, own_rank=rank)

    def bytes(self, rank: int | None) -> float:
        """A device's peak memory in a fit, counting the best and the current iterate and the kernel's scratch.

        A mesh shares out the steps. Every device holds the prior and its derivatives whole.
        """
        size, steps = rank or self.sites, -(-self.steps // (1 if self.mesh is None else self.mesh.size))
        shared = self.terms + size * self.effects + self.own_rank
        blocks = steps * (4 * self.block_size(rank) ** 2 + 6 * self.sites * shared)
        cells = 8 * steps * self.sites * self.slots * (self.terms + self.parameters)
        cells += (self.parameters + 6) * steps * self.sites * self.slots * self.own_rank
        cells += 4 * self.sites * self.slots * shared * bool(self.series)
        if self.each_step != "nothing":
            cells += self.series * (4 * self.series + self.sites * (6 * steps + 3 * self.slots))
        prior = 4 * self.parameters * self.sites * (self.block_size(rank) + self.effects * size)
        return 8.0 * (blocks + cells + prior + (self.parameters + 2) * self.nodes * (self.sites + size))

    def result_bytes(self, rank: int | None) -> float:
        """The memory of the design and the finished model, which every host holds whole."""
        size = self.block_size(rank)
        blocks = size * (size + self.terms + (rank or self.sites) * self.effects + self.own_rank)
        return 8.0 * self.steps * (blocks + self.sites * self.slots * (self.terms + 4))

    def _needs(self, rank: int | None) -> list[tuple[float, float]]:
        """What is needed and what there is, on each device and on the host."""
        return [(self.bytes(rank), device_bytes(self.mesh)), (self.result_bytes(rank), host_bytes())]

    def fits(self, rank: int | None) -> bool:
        return all(needed <= limit for needed, limit in self._needs(rank))

    def block_bytes(self) -> float:
        """The scratch memory of factoring one block."""
        size = self.requested or min(self.sites, _LARGEST_DENSE)
        return 8.0 * 4 * self.sites * min(size, self.sites)

    def first_rank(self) -> int | None:
        """The solver to begin with. Raises `MemoryError` if it cannot fit."""
        if not self.has_rank:
            rank = None
        elif self.requested is not None:
            rank = self.requested if self.requested < self.sites else None
        elif self.sites <= FIRST_RANK or (self.sites <= _LARGEST_DENSE and self.fits(None)):
            rank = None
        else:
            rank = FIRST_RANK
        if not self.fits(rank):
            fitting = [2**k for k in range(11) if 2**k < self.sites and self.fits(2**k)]
            remedy = "No rank fits: use fewer inputs or steps" + ", or the default kernel" * bool(self.nodes) + "."
            if fitting:
                remedy = f"Pass rank={fitting[-1]}, which needs about {self.bytes(fitting[-1]) / 2**30:.3g} GiB."
            elif self.series and self.each_step != "nothing":
                remedy = (
                    f"Z_t or a nugget ties the {self.series} series' intercepts together. Without either, as with "
                    "fixed={'variance': 0}, memory is linear in their number."
                )
            solver = "with the dense solver" if rank is None else f"at rank {rank}"
            for needed, limit in self._needs(rank):
                work = f"Fitting {self.sites} distinct inputs and {self.steps} steps {solver}"
                require_memory(needed, limit, work, remedy)
        return rank

    def next_rank(self, rank: int) -> int | None:
        """Twice the rank; the dense solver once that costs no more; or the same rank at the cap."""
        if 4 * rank >= self.sites and self.fits(None):
            return None
        return 2 * rank if 2 * rank <= min(_LARGEST_RANK, self.sites - 1) else rank
