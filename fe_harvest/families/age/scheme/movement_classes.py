"""Movement that depends on age and time. Fish whose coefficients are alike form a class, with one exponential."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl

from fe_harvest.families.age.scheme.movement import Transport, require_solvable
from fe_harvest.families.age.scheme.terms import averaged
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Model, Species
from fe_harvest.model.forcing import parts_in, timelines_in
from fe_harvest.numerics.kernel import Expr, Kernel, Values, names_in, symbol
from fe_harvest.numerics.parallel import Array
from fe_harvest.numerics.timeline import ELAPSED, TIMES

#: Coefficients are alike if they agree in so many binary digits. Times that are a period apart differ by rounding.
_DIGITS = 30


class Passage(NamedTuple):
    """One move of a stock that is shaped (node, column), from the middle of one step to that of the next."""

    #: Each class, with its columns.
    classes: list[tuple[Transport, Array | slice]]
    span: float
    #: What the edges add.
    added: Array | None = None

    def __call__(self, stock: Array) -> Array:
        moved = self._by_class(stock, transposed=False)
        return moved if self.added is None else moved + self.added

    def transposed(self, gradient: Array) -> Array:
        return self._by_class(gradient, transposed=True)

    def _by_class(self, values: Array, transposed: bool) -> Array:
        moved = np.empty(values.shape)
        for transport, columns in self.classes:
            part = (transport.transposed if transposed else transport)(values[:, columns], self.span)
            if len(self.classes) == 1:
                return part
            moved[:, columns] = part
        return moved


class Movement:
    """The classes of one species. The parts of its formulas that depend on age or time alone tell them apart."""

    def __init__(self, model: Model, species: Species, space: Space, shares: dict[str, Array]) -> None:
        require_solvable(model, species, space)
        self._space = space
        self._shares = shares
        own = tuple(f"species.{species.name}.{key}" for key in ("diffusion", "flow.", "taxis."))
        terms = [species.diffusion, *species.flow, *species.taxis.values()]
        variables = {"@a", *TIMES, *(name for name, data in model.measured.items() if data.over_age)}
        parts = dict.fromkeys(part for term in terms for part in parts_in(term, variables, model.parameters))
        self._names = [f"@schedule {number}" for number in range(len(parts))]
        self._schedules = Kernel([averaged(part, set()) for part in parts])
        symbols = dict(zip(parts, map(symbol, self._names), strict=True))

        def of_place(term: Expr) -> Expr:
            """Replace the largest parts, which a rewrite from the leaves would no longer know."""
            if term in symbols:
                return symbols[term]
            if not names_in(term) & variables or not term.ufl_operands:
                return term
            if (condition := term.ufl_operands[0]) in conditions:
                share = symbols[conditions[condition]]
                return share * of_place(term.ufl_operands[1]) + (1 - share) * of_place(term.ufl_operands[2])
            return term._ufl_expr_reconstruct_(*map(of_place, term.ufl_operands))

        conditions = {part.ufl_operands[0]: part for part in parts if _is_indicator(part)}
        self._species = replace(
            species,
            diffusion=of_place(species.diffusion),
            flow=tuple(map(of_place, species.flow)),
            taxis={name: of_place(term) for name, term in species.taxis.items()},
        )
        # Formulas that vary with age cannot be checked at the points of the water alone.
        self._model = replace(model, terms={k: of_place(term) for k, term in model.terms.items() if k.startswith(own)})
        #: The data by place and time, whose times tell classes apart too.
        self._timelines = timelines_in(map(of_place, terms))
        self.changes_in_time = bool(names_in(*terms) & set(TIMES))
        self.changes_with_years = ELAPSED in names_in(*terms)
        self._transports: dict[bytes, Transport] = {}

    def classes(self, before: Values, after: Values, between: Values, shape: tuple[int, ...]) -> Array:
        """Return the `Transport` of each move, from the symbols at the middles of its two steps and between them."""
        ends = (np.broadcast_arrays(np.zeros(shape), *self._schedules(each))[1:] for each in (before, after))
        columns = [(first + second) / 2 for first, second in zip(*ends, strict=True)]
        for timeline in self._timelines:
            time = between[timeline.clock] + np.zeros(shape)
            columns.append(time if timeline.period else np.clip(time, timeline.times[0], timeline.times[-1]))
        mantissas, exponents = np.frexp(np.reshape(columns, (len(columns), int(np.prod(shape)))).T)
        keys = np.ldexp(np.round(mantissas * 2**_DIGITS) / 2**_DIGITS, exponents)
        distinct, labels = np.unique(keys, axis=0, return_inverse=True) if len(columns) else (keys[:1], 0 * keys.sum(1))
        transports = np.array([self._transport(key) for key in distinct], dtype=object)
        return transports[labels.astype(int)].reshape(shape)

    def _transport(self, key: Array) -> Transport:
        if key.tobytes() not in self._transports:
            names = [*self._names, *(timeline.clock for timeline in self._timelines)]
            parameters = {**self._model.parameters, **dict(zip(names, key.tolist(), strict=True))}
            model = replace(self._model, parameters=parameters)
            is_reused = not self.changes_in_time
            self._transports[key.tobytes()] = Transport(model, self._species, self._space, self._shares, is_reused)
        return self._transports[key.tobytes()]


def _is_indicator(part: Expr) -> bool:
    """Return whether a part is a comparison that is worth 1 or 0."""
    return isinstance(part, ufl.classes.Conditional) and part == ufl.conditional(part.ufl_operands[0], 1.0, 0.0)


def by_class(transports: Array) -> Iterator[tuple[Transport, Array | slice]]:
    """Yield each distinct member of a row of transports, with the columns that have it."""
    distinct = dict.fromkeys(transports)
    for transport in distinct:
        yield transport, np.flatnonzero(transports == transport) if len(distinct) > 1 else slice(None)
