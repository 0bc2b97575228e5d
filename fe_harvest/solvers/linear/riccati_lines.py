"""Each node's own equations along the whole time axis, solved for all nodes at once by Riccati's recursion.

A time step meets the others through few numbers. Its stocks start from a, the last stage of the step before. Its
costates end at q, a sum over the stages of the step after. So the inverse of each step's own block leaves

    (aₖ, qₖ) = zₖ − Tₖ (aₖ₋₁, qₖ₊₁),

and the substitution qₖ₊₁ = pₖ₊₁ + Pₖ₊₁ aₖ turns that into one recurrence backwards and one forwards.

A cycle also ties its first step to its last. Those few entries are U Vᵀ of low rank, beside the chain of steps B, and
Woodbury's identity adds them:  x = y − B⁻¹U (1 + Vᵀ B⁻¹U)⁻¹ Vᵀ y,  where y = B⁻¹ b.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fe_harvest.numerics.parallel import Array

#: Blocks are inverted for so many of their entries at a time, which fit in a core's cache.
_CACHED = 30_000


class TimeChain:
    """The time operators of the fields, split by step. The first `stocks` of them run forwards, and the rest back.

    A short last step is filled up with stages that meet no others.
    """

    def __init__(self, operators: Sequence[Any], stocks: int, stages: int) -> None:
        self.fields = len(operators)
        self.stocks = stocks
        self.stages = stages
        self.times = operators[0].shape[0]
        self.steps = -(-self.times // stages)
        own = np.zeros((self.fields, stages, self.fields, stages, self.steps))
        #: Shaped (field, stage, step): a stock's weights of aₖ₋₁, and a costate's weights in qₖ.
        self.links = np.zeros((self.fields, stages, self.steps))
        #: Pairs of a column of U and one of V, shaped (field, time).
        self.ties: list[Array] = []
        for f, operator in enumerate(each.tocoo() for each in operators):
            row, column, values = operator.row, operator.col, operator.data
            is_own = row // stages == column // stages
            np.add.at(own, (f, row[is_own] % stages, f, column[is_own] % stages, row[is_own] // stages), values[is_own])
            filling = np.arange(stages - (-self.times % stages), stages)
            own[f, filling, f, filling, -1] = 1
            later, earlier = (row, column) if f < stocks else (column, row)
            is_link = earlier == later - later % stages - 1
            np.add.at(self.links, (f, later[is_link] % stages, later[is_link] // stages), values[is_link])
            is_tie = ~is_own & ~is_link
            for pair in _low_rank(row[is_tie], column[is_tie], values[is_tie], self.times):
                self.ties.append(pair[:, None] * (np.arange(self.fields) == f)[:, None])
        #: Shaped (field and stage, field and stage, step).
        self.blocks = own.reshape(self.fields * stages, -1, self.steps)

    def by_step(self, values: Array) -> Array:
        """Turn the last axis from the time into the stage and the step."""
        if filling := -self.times % self.stages:
            values = np.concatenate([values, np.zeros((*values.shape[:-1], filling))], axis=-1)
        return values.reshape(*values.shape[:-1], self.steps, self.stages).swapaxes(-1, -2)

    def by_time(self, values: Array) -> Array:
        """Undo `by_step`."""
        result = np.empty((*values.shape[:-2], self.steps * self.stages))
        for stage in range(self.stages):
            result[..., stage :: self.stages] = values[..., stage, :]
        return result[..., : self.times]


class RiccatiLines:
    """Inverts mass · (each field's time operator) + `entries`, which couple fields at one (node, time).

    It does not pivot, and so it suits a smoother, whose diagonal holds the transport's.
    """

    def __init__(self, mass: Array, chain: TimeChain, entries: Mapping[tuple[int, int], Array]) -> None:
        self._chain = chain
        self._mass = mass
        #: Shaped (node, field and stage, field and stage, step).
        self._inverses = _inverse_blocks(mass, chain, entries)
        #: Shaped (node, field and stage, field, step): how a step's unknowns fall with (aₖ₋₁, qₖ₊₁).
        self._responses = self._responses_to_neighbours()
        self._recursion = _Recursion(self._passed_on(self._responses), chain.stocks)
        self._read = np.array([right.ravel() for _, right in chain.ties]).T
        self._corrections: Array | None = None
        if len(mass) and chain.ties:
            columns = (self._along_chain(np.multiply.outer(mass, left)) for left, _ in chain.ties)
            responses = np.stack([each.reshape(len(mass), -1) for each in columns], axis=1)
            capacitance = np.eye(len(chain.ties)) + responses @ self._read
            self._corrections = np.linalg.pinv(np.nan_to_num(capacitance), rcond=0) @ responses

    def _responses_to_neighbours(self) -> Array:
        chain = self._chain
        stocks = chain.stocks
        size = chain.fields * chain.stages
        by_field = self._inverses.reshape(len(self._mass), size, chain.fields, chain.stages, chain.steps)
        responses = by_field[:, :, :, -1].copy()
        responses[:, :, :stocks] = np.einsum("nifsk,fsk->nifk", by_field[:, :, :stocks], chain.links[:stocks])
        responses *= self._mass[:, None, None, None]
        return responses

    def _passed_on(self, unknowns: Array) -> Array:
        """Return (aₖ, qₖ) as (step, field, …, node), from unknowns shaped (node, field and stage, …, step)."""
        chain = self._chain
        stocks = chain.stocks
        by_field = unknowns.reshape(len(unknowns), chain.fields, chain.stages, *unknowns.shape[2:])
        of_costates = np.einsum("nfs...k,fsk->nf...k", by_field[:, stocks:], chain.links[stocks:])
        passed = np.concatenate([by_field[:, :stocks, -1], of_costates], axis=1)
        return np.ascontiguousarray(passed.swapaxes(0, -1))

    def _along_chain(self, b: Array) -> Array:
        """Return B⁻¹ b."""
        chain = self._chain
        by_step = np.ascontiguousarray(chain.by_step(b))
        x = np.einsum("nijk,njk->nik", self._inverses, by_step.reshape(len(b), -1, chain.steps))
        neighbours = np.ascontiguousarray(self._recursion.solve(self._passed_on(x)).swapaxes(0, -1))
        x -= np.einsum("nifk,nfk->nik", self._responses, neighbours)
        return chain.by_time(x.reshape(by_step.shape))

    def solve(self, b: Array) -> Array:
        """`b` is shaped (node, field, time)."""
        if not len(b):
            return b
        x = self._along_chain(b)
        if self._corrections is not None:
            x -= ((x.reshape(len(x), -1) @ self._read)[:, None] @ self._corrections).reshape(x.shape)
        return x


class _Recursion:
    """Solves (aₖ, qₖ) = zₖ − Tₖ (aₖ₋₁, qₖ₊₁). Matrices are shaped (step, row, column, node).

    With the gain N = (1 + T_aq Pₖ₊₁)⁻¹ and the transition Φ = −N T_aa,

        Pₖ = −T_qa − T_qq Pₖ₊₁ Φ,
        pₖ = z_q − T_qq Pₖ₊₁ N z_a − T_qq (1 − Pₖ₊₁ N T_aq) pₖ₊₁,
        aₖ = N (z_a − T_aq pₖ₊₁) + Φ aₖ₋₁.
    """

    def __init__(self, transfer: Array, stocks: int) -> None:
        self._stocks = stocks
        aa, aq = np.split(transfer[:, :stocks], [stocks], axis=2)
        qa, qq = np.split(transfer[:, stocks:], [stocks], axis=2)
        self._gains = np.empty_like(aa)
        #: Pₖ₊₁ for each step k.
        self._feedbacks = np.zeros_like(qa)
        identity = np.eye(stocks)[..., None]
        for k in reversed(range(len(transfer))):
            self._gains[k] = identity + _product(aq[k], self._feedbacks[k])
            _invert(self._gains[k])
            if k:
                closed_loop = _product(self._feedbacks[k], _product(self._gains[k], aa[k]))
                self._feedbacks[k - 1] = _product(qq[k], closed_loop) - qa[k]
        self._forwards = -_product(self._gains, aa)
        self._pulls = _product(self._gains, aq)
        self._pushes = _product(qq, self._feedbacks)
        self._backwards = _product(self._pushes, self._pulls) - qq

    def solve(self, z: Array) -> Array:
        """Return (aₖ₋₁, qₖ₊₁) for each step k. Both it and `z` are shaped (step, field, node)."""
        stocks = self._stocks
        a = _applied(self._gains, z[:, :stocks])
        p = z[:, stocks:] - _applied(self._pushes, a)
        _recur(self._backwards[::-1], p[::-1])
        a[:-1] -= _applied(self._pulls[:-1], p[1:])
        _recur(self._forwards, a)
        neighbours = np.zeros_like(z)
        neighbours[1:, :stocks] = a[:-1]
        neighbours[:-1, stocks:] = p[1:] + _applied(self._feedbacks[:-1], a[:-1])
        return neighbours


def _product(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("...ijn,...jln->...iln", left, right))


def _applied(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("kijn,kjn->kin", matrices, vectors))


def _recur(matrices: Array, x: Array) -> None:
    """Set xₖ ← xₖ + matricesₖ xₖ₋₁, for one k after the other."""
    if x.shape[1] == 1:
        # On a coarse mesh the calls cost more than the sums, and a lone stock needs half as many.
        for factor, before, now in zip(matrices[1:, 0, 0], x[:, 0], x[1:, 0], strict=False):
            now += factor * before
        return
    for matrix, before, now in zip(matrices[1:], x, x[1:], strict=False):
        now += np.einsum("ijn,jn->in", matrix, before)


def _invert(matrices: Array) -> None:
    """Invert matrices shaped (row, column, …) in place, by Gauss–Jordan elimination."""
    if len(matrices) == 1:
        np.reciprocal(matrices, out=matrices)
        return
    for k in range(len(matrices)):
        column = matrices[:, k].copy()
        matrices[:, k] = 0
        matrices[k, k] = 1
        row = matrices[k] / column[k]
        matrices -= column[:, None] * row
        matrices[k] = row


def _inverse_blocks(mass: Array, chain: TimeChain, entries: Mapping[tuple[int, int], Array]) -> Array:
    """Return the inverse of each step's own block at each node."""
    inverses = np.empty((len(mass), *chain.blocks.shape))
    stage = np.arange(chain.stages)
    whole = {key: np.broadcast_to(entry, (len(mass), chain.times)) for key, entry in entries.items()}
    count = max(1, _CACHED // chain.blocks.size)
    for nodes in (slice(first, first + count) for first in range(0, len(mass), count)):
        blocks = chain.blocks[:, :, None] * mass[nodes, None]
        for (i, j), entry in whole.items():
            blocks[i * chain.stages + stage, j * chain.stages + stage] += chain.by_step(entry[nodes]).swapaxes(0, 1)
        _invert(blocks)
        inverses[nodes] = blocks.transpose(2, 0, 1, 3)
    return inverses


def _low_rank(rows: Array, columns: Array, values: Array, size: int) -> Iterator[Array]:
    """Yield pairs of vectors whose outer products sum to these entries, which fill few rows or few columns."""
    if len(np.unique(rows)) < len(np.unique(columns)):
        yield from (pair[::-1] for pair in _low_rank(columns, rows, values, size))
        return
    for column in np.unique(columns):
        is_in = columns == column
        yield np.array([np.bincount(rows[is_in], values[is_in], size), np.arange(size) == column])
