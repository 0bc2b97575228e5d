"""Multigrid in space for all times at once: the preconditioner of systems with kept controls.

On a singular arc or at a floor the pointwise terms grow without bound as the barrier falls, and no sweep in time can
follow them. Here the smoother solves each node's stocks and costates exactly along the whole time axis, and splits off
transport alone:

    (mass · time operator − pointwise + diag K / ω) x ← b + (diag K / ω − K) x.

So no residual ever holds the large terms. Each of them has rank one, and keeps it on the coarser levels. Totals, prices
and tied controls are left to the coarsest level, which is factorised.
"""

from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.families.spatial.discrete.packing import Packing
from fe_harvest.families.spatial.discrete.pointwise import Triplets, indexed
from fe_harvest.families.spatial.equations.hamiltonian import Entries
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime.journal import WORK
from fe_harvest.solvers.linear.aggregation import Level, RowMatrix, coarsened
from fe_harvest.solvers.linear.banded import BandedLines
from fe_harvest.solvers.linear.ksp import Direct, from_triplets


@dataclass(frozen=True)
class SmootherSettings:
    """Jacobi's iteration over the nodes, each with all its times."""

    damping: float = 0.75
    #: It makes so many rounds before the coarse correction, and as many after it.
    rounds: int = 2


_SETTINGS = SmootherSettings()


class _RankOne(NamedTuple):
    """The entries strength · below ⊗ beside, where the two vectors hold densities."""

    strength: Array
    below: dict[int, Array]
    beside: dict[int, Array]

    def restricted(self, to_coarse: RowMatrix) -> "_RankOne":
        size = to_coarse.transposed(abs(self.strength)) + 1e-300

        def mean(entries: dict[int, Array]) -> dict[int, Array]:
            return {key: to_coarse.transposed(abs(self.strength) * e) / size for key, e in entries.items()}

        return _RankOne(to_coarse.transposed(self.strength), mean(self.below), mean(self.beside))


@dataclass
class _Smoother:
    level: Level
    lines: BandedLines
    #: Each field's diag K / ω.
    diagonals: Array
    #: The entries between fields and the blocks that have one value for all nodes.
    border: Entries

    def lagged(self, x: Array) -> Array:
        moved = np.stack([matrix(x[:, f]) for f, matrix in enumerate(self.level.matrices)], axis=1)
        return np.asarray(self.diagonals[..., None] * x - moved)


class TimeLineMultigrid:
    def __init__(self, jacobian: Jacobian) -> None:
        system = jacobian.system
        problem = jacobian.system.problem
        self._fields = system.packing.fields
        self._operators = system.operators
        self._stages = system.closure.steps[0].stop
        self._columns = [c for c, block in enumerate(problem.blocks) if not block.is_pointwise]
        place = {column: i for i, column in enumerate(self._columns)}
        base = {(place[i], place[j]): e for (i, j), e in jacobian.uncondensed.items() if i in place and j in place}
        updates = []
        for column, pivot, below, beside in jacobian.eliminations:
            weights = problem.weights[:, column, None]
            safe = np.where(weights > 0, weights, 1.0)
            below, beside = ({place[k]: e / safe for k, e in side.items() if k in place} for side in (below, beside))
            updates += [_RankOne(-(weights**2) / pivot, below, beside)] * bool(below and beside)
        transports = jacobian.mean_transports()
        mass = system.space.volumes
        transports += [k.T for k in transports] * (self._fields // problem.count - 1)
        levels = coarsened(system.space.halo, system.space.laplacian, transports, system.space.dimension)
        self._smoothers = []
        for level in levels:
            entries = dict(base)
            for strength, below, beside in updates:
                for i, j in ((i, j) for i in below for j in beside):
                    entries[i, j] = entries.get((i, j), 0.0) + strength * below[i] * beside[j]
            if level.prolongation is None:
                break
            self._smoothers.append(self._smoother(level, mass, entries))
            restrict = level.prolongation.transposed
            base = {key: restrict(entry) for key, entry in base.items()}
            mass = restrict(mass)
            updates = [update.restricted(level.prolongation) for update in updates]
        blocks = [problem.blocks[c] for c in self._columns]
        self._packing = Packing(level.halo, blocks, system.closure, np.repeat(mass[:, None], len(blocks), axis=1))
        scales = system.scales[self._columns, None]
        self._factors = (system.row_weights[1][self._columns], scales)
        self._coarsest = self._factorised(level, mass, entries)

    def _smoother(self, level: Level, mass: Array, entries: Entries) -> _Smoother:
        # The sum of a row's sizes bounds the spectrum, also where flow outweighs diffusion.
        diagonals = np.column_stack([matrix.row_sizes() / 2 / _SETTINGS.damping for matrix in level.matrices])
        inner = {key: -entry for key, entry in entries.items() if max(key) < self._fields}
        for f in range(self._fields):
            inner[f, f] = inner.get((f, f), 0.0) + diagonals[:, f, None]
        border = {key: entry for key, entry in entries.items() if min(key) < self._fields <= max(key)}
        return _Smoother(level, BandedLines(mass, self._operators, inner, self._stages), diagonals, border)

    def _factorised(self, level: Level, mass: Array, entries: Entries) -> Direct:
        packing = self._packing
        nodes = np.arange(len(mass))
        in_time = [operator.tocoo() for operator in self._operators]
        triplets = chain(
            (Triplets((f, f), nodes, nodes, np.outer(mass, d.data), (d.row, d.col)) for f, d in enumerate(in_time)),
            (
                Triplets((f, f), k.row, k.col, k.data[:, None])
                for f, k in enumerate(m.local.tocoo() for m in level.matrices)
            ),
            (Triplets(key, nodes, nodes, -entry) for key, entry in entries.items()),
        )
        left, right = self._factors
        factors = [np.broadcast_to(each, packing.index.shape) for each in (left * packing.time_shares, right)]
        matrix = from_triplets(packing.comm, packing.size, *indexed(triplets, packing.index, (factors[0], factors[1])))
        return Direct(packing.comm, matrix, "coarse_")

    def cycle(self, rows: Array) -> Array:
        WORK["multigrid_cycles"] += 1
        solved = self._cycle(0, rows[:, self._columns])
        result = np.zeros_like(rows)
        result[:, self._columns] = solved
        return result

    def _cycle(self, depth: int, b: Array) -> Array:
        if depth == len(self._smoothers):
            left, right = self._factors
            return np.asarray(self._packing.unpack(self._coarsest.solve(self._packing.pack_rows(b * left))) * right)
        smoother = self._smoothers[depth]
        fields = self._fields
        prolongation = smoother.level.prolongation
        assert prolongation is not None
        x = np.zeros_like(b)
        residual = b.copy()
        lagged = np.zeros(())
        for _ in range(_SETTINGS.rounds):
            x[:, :fields] = smoother.lines.solve(b[:, :fields] + lagged)
            before = lagged
            lagged = smoother.lagged(x[:, :fields])
        residual[:, :fields] = lagged - before
        for (i, j), entry in smoother.border.items():
            if j < fields:
                residual[:, i] += entry * x[:, j]
        restricted = prolongation.transposed(residual)
        # On a large mesh each copy of a path counts.
        del residual, lagged, before
        x += prolongation(self._cycle(depth + 1, restricted))
        forcing = b[:, :fields].copy()
        for (i, j), entry in smoother.border.items():
            if i < fields:
                forcing[:, i] += entry * x[:, j]
        for _ in range(_SETTINGS.rounds):
            x[:, :fields] = smoother.lines.solve(forcing + smoother.lagged(x[:, :fields]))
        return x

    def close(self) -> None:
        self._coarsest.close()
