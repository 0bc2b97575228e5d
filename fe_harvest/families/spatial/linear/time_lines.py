"""Multigrid in space for all times at once: the preconditioner of systems with kept controls.

On a singular arc or at a floor the pointwise terms grow without bound as the barrier falls, and no sweep in time can
follow them. Here the smoother solves each node's stocks and costates exactly along the whole time axis, and splits off
transport alone:

    (mass · time operator − pointwise + diag K / ω) x ← b + (diag K / ω − K) x.

So no residual ever holds the large terms. Each of them has rank one, and keeps it on the coarser levels. Totals, prices
and tied controls are left to the coarsest level, which is factorised.
"""

from dataclasses import dataclass
from itertools import chain, product
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fe_harvest.families.spatial.discrete.jacobian import Jacobian
from fe_harvest.families.spatial.discrete.packing import Bordered, Packing
from fe_harvest.families.spatial.discrete.pointwise import Triplets, border_rows, indexed, subtract_from_fields
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.equations.hamiltonian import Entries
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.runtime.journal import WORK
from fe_harvest.solvers.linear.aggregation import Level, RowMatrix, coarsened
from fe_harvest.solvers.linear.ksp import Direct, from_triplets
from fe_harvest.solvers.linear.riccati_lines import RiccatiLines, TimeChain


@dataclass(frozen=True)
class SmootherSettings:
    """Jacobi's iteration over the nodes, each with all its times."""

    damping: float = 0.75
    #: It makes so many rounds before the coarse correction, and as many after it.
    rounds: int = 2


_SETTINGS = SmootherSettings()
_LEVELS = WeakKeyDictionary[DiscreteProblem, list[Level]]()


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


def _updated(base: Entries, updates: list[_RankOne]) -> Entries:
    entries = dict(base)
    for strength, below, beside in updates:
        for i, j in product(below, beside):
            entries[i, j] = entries.get((i, j), 0.0) + strength * below[i] * beside[j]
    return entries


@dataclass
class _Smoother:
    level: Level
    lines: RiccatiLines
    #: Each field's diag K / ω.
    diagonals: Array
    #: The entries between fields and the blocks that have one value for all nodes.
    border: Entries

    def lagged(self, x: Array) -> Array:
        """Return (diag K / ω − K) x."""
        lagged = self.diagonals[..., None] * x
        for f, matrix in enumerate(self.level.matrices):
            lagged[:, f] -= matrix(x[:, f])
        return np.asarray(lagged)


def _levels(jacobian: Jacobian) -> list[Level]:
    """Return the coarse levels of the transport. They are made once for a problem in which that never changes."""
    problem = jacobian.system.problem
    space = problem.space
    if problem.fluxes or problem not in _LEVELS:
        transports = jacobian.mean_transports()
        transports += [k.T for k in transports] * (jacobian.system.packing.fields // problem.count - 1)
        _LEVELS[problem] = coarsened(space.halo, space.laplacian, transports, space.dimension)
    return _LEVELS[problem]


class TimeLineMultigrid:
    def __init__(self, jacobian: Jacobian) -> None:
        system = jacobian.system
        problem = jacobian.system.problem
        self._system = system
        self._fields = system.packing.fields
        self._operators = system.operators
        self._chain = TimeChain(system.operators, problem.count, system.closure.steps[0].stop)
        self._columns = [c for c, block in enumerate(problem.blocks) if not block.is_pointwise]
        place = {column: i for i, column in enumerate(self._columns)}
        base = {(place[i], place[j]): e for (i, j), e in jacobian.uncondensed.items() if i in place and j in place}
        updates = []
        for column, pivot, below, beside in jacobian.eliminations:
            weights = problem.weights[:, column, None]
            safe = np.where(weights > 0, weights, 1.0)
            below, beside = ({place[k]: e / safe for k, e in side.items() if k in place} for side in (below, beside))
            updates += [_RankOne(-(weights**2) / pivot, below, beside)] * bool(below and beside)
        mass = system.space.volumes
        self._smoothers = []
        ((_, condensed),) = jacobian.pointwise
        entries = {(place[i], place[j]): entry for (i, j), entry in condensed.items()}
        for level in _levels(jacobian):
            if level.prolongation is None:
                break
            self._smoothers.append(self._smoother(level, mass, entries))
            restrict = level.prolongation.transposed
            base = {key: restrict(entry) for key, entry in base.items()}
            mass = restrict(mass)
            updates = [update.restricted(level.prolongation) for update in updates]
            entries = _updated(base, updates)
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
        return _Smoother(level, RiccatiLines(mass, self._chain, inner), diagonals, border)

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

    def cycle(self, flat: Array) -> Array:
        """Return the packed unknowns that one V-cycle gives for these packed rows."""
        WORK["multigrid_cycles"] += 1
        system = self._system
        rows = system.split_rows(flat)
        x = self._cycle(0, Bordered(rows.fields, rows.border[self._columns]))
        border = np.zeros_like(rows.border)
        border[self._columns] = x.border
        return system.joined(Bordered(x.fields, border))

    def _cycle(self, depth: int, b: Bordered) -> Bordered:
        if depth == len(self._smoothers):
            return self._on_coarsest(b)
        smoother = self._smoothers[depth]
        prolongation = smoother.level.prolongation
        assert prolongation is not None
        lagged = np.zeros(())
        for _ in range(_SETTINGS.rounds):
            x = smoother.lines.solve(b.fields + lagged)
            before = lagged
            lagged = smoother.lagged(x)
        lagged -= before
        of_border = total(self._system.comm, border_rows(smoother.border, Bordered(x, np.zeros_like(b.border))))
        residual = Bordered(prolongation.transposed(lagged), b.border + of_border)
        # On a large mesh each copy of a path counts.
        del lagged, before
        coarse, border = self._cycle(depth + 1, residual)
        x += prolongation(coarse)
        forcing = b.fields.copy()
        subtract_from_fields(smoother.border, Bordered(x, -border), forcing)
        for _ in range(_SETTINGS.rounds):
            x = smoother.lines.solve(forcing + smoother.lagged(x))
        return Bordered(x, border)

    def _on_coarsest(self, b: Bordered) -> Bordered:
        fields = self._fields
        left, right = self._factors
        flat = self._coarsest.solve(self._packing.joined(Bordered(b.fields * left[:fields], b.border * left)))
        x = self._packing.split(flat)
        return Bordered(x.fields * right[:fields], x.border * right)

    def close(self) -> None:
        self._coarsest.close()
