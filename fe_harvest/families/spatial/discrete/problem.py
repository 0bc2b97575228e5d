"""A spatial model on one mesh: its transport matrices, and its other terms at quadrature points."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fe_harvest.errors import InputError
from fe_harvest.families.assembly.coefficients import check_edges, constant_matrix
from fe_harvest.families.spatial.discrete.control_rules import Given, Maximising
from fe_harvest.families.spatial.discrete.local_terms import FluxTerms, LocalTerms, clock
from fe_harvest.families.spatial.discrete.magnitudes import Magnitudes, magnitudes
from fe_harvest.families.spatial.equations.formulation import Controls, Formulation, Lowering, formulation
from fe_harvest.families.spatial.equations.scarcity import scarce
from fe_harvest.geometry.spaces.points import Points
from fe_harvest.geometry.spaces.space import Space
from fe_harvest.model.fishery import Model, Species
from fe_harvest.model.spatial_form import PER_VOLUME, leeway
from fe_harvest.numerics.kernel import Numbers, Values, evaluate, names_in
from fe_harvest.numerics.parallel import Array, largest, smallest, total
from fe_harvest.problem.closure import Closure


@dataclass(frozen=True)
class SmallShares:
    """Small shares of a quantity's typical size."""

    #: A stock is scarce below this.
    scarce: float = 1e-4
    #: No unknown is scaled by less than this.
    least_scale: float = 0.03
    #: A mesh may take a stock this far below zero.
    undershoot: float = 1e-2
    #: Bounds have this leeway, which is far below the accuracy of any solve.
    leeway: float = 1e-9
    #: A field below this share of the largest of its kind is taken to be zero.
    negligible: float = 1e-13


_SETTINGS = SmallShares()


class DiscreteProblem:
    def __init__(
        self,
        model: Model,
        space: Space,
        controls: Controls | Formulation = "eliminated",
        floors: Sequence[str] = (),
        like: "DiscreteProblem | Magnitudes | None" = None,
        scarcity: float = _SETTINGS.scarce,
        lowering: Lowering | None = None,
    ) -> None:
        """`like` is the same problem at another parameter value or in other unknowns, whose magnitudes are kept,
        or just those. The `lowering` is by default that problem's too.

        Under a given policy a stock is scarce below the share `scarcity` of what can be harvested.
        """
        self._scarcity = scarcity
        self.model = model
        self.space = space
        self.comm = space.comm
        self.count = len(model.species)
        self.discount = model.discount
        if like is None:
            check_parts(model, space)
        other = like if isinstance(like, DiscreteProblem) else None
        self.lowering: Lowering = lowering or (other.lowering if other else formulation)
        if not isinstance(controls, Formulation):
            controls = self.lowering(model, space.dimension, space.degree, controls, floors)
        self.formulation: Formulation = controls
        self.blocks = self.formulation.blocks
        self.floors = self.formulation.floors
        given = like.magnitudes if isinstance(like, DiscreteProblem) else like
        self.magnitudes: Magnitudes = given or magnitudes(model, space)
        self.rate = self.magnitudes.rate
        self.parts = {part: self.terms_at(part, self.points(part)) for part in self.formulation.hamiltonians}
        self.fluxes = [FluxTerms(model, k, space.flux_points(part)) for part, k in self.formulation.fluxes.items()]
        self.transports = [self._transport(s, other) for s in range(self.count)]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Another rank makes it again, from its own copies of the model and the space."""
        kind = (self.formulation.controls, self.floors, self.magnitudes, self._scarcity, self.lowering)
        return DiscreteProblem, (self.model, self.space, *kind)

    def varied(self, model: Model, space: Space | None = None) -> "DiscreteProblem":
        """Return the same unknowns for a model with other parameter values."""
        return DiscreteProblem(model, space or self.space, self.formulation.controls, self.floors, like=self)

    def given(self) -> "DiscreteProblem":
        """Return the state equations alone, for controls that are given at the same points."""
        return DiscreteProblem(self.model, self.space, "given", self.floors, like=self)

    def points(self, part: str) -> Points:
        return self.space.owned_points(part) if self.space.lumped else self.space.points(part)

    def terms_at(self, part: str, points: Points) -> LocalTerms:
        sizes = self.magnitudes.sizes
        constants: Values = {PER_VOLUME: 1 / self.space.measure()}
        constants |= {leeway(name): _SETTINGS.leeway * size for name, size in sizes.items()}
        for species in self.model.species:
            constants[scarce(species.name)] = self._scarcity * self.magnitudes.harvested[species.name]
            if species.fixed and species.name in self.floors and points.nodes is not None:
                held = self._is_held(species, points.nodes)
                constants[leeway(species.name)] = np.where(held, 1.0, _SETTINGS.leeway)[:, None] * sizes[species.name]
        return LocalTerms(self.model, part, self.formulation.hamiltonians[part], points, constants)

    def _is_held(self, species: Species, nodes: Array) -> Array:
        """Return which nodes lie on a fixed edge.

        Its density is no choice, and Nitsche's method meets it only nearly.
        """
        return np.isin(nodes, np.concatenate([[], *(self.space.nodes(edge).nodes for edge in species.fixed)]))

    def _transport(self, s: int, like: "DiscreteProblem | None") -> Any:
        integrals = self.formulation.transports[s]
        model = self.model
        if like and like.space is self.space and like.model.domain is model.domain:
            used = names_in(*(factor for products in integrals for factor in products.values())) & set(model.parameters)
            if all(like.model.parameters[name] == model.parameters[name] for name in used):
                return like.transports[s]
        key = f"species.{model.species[s].name}."
        matrices = [constant_matrix(model, self.space, products, key) for products in integrals]
        return sum(matrices[1:], matrices[0]) if matrices else sparse.csr_array((self.space.halo.size,) * 2)

    @functools.cached_property
    def transposed_transports(self) -> list[Any]:
        return [matrix.T for matrix in self.transports]

    @functools.cached_property
    def stiffness(self) -> Array:
        """The greatest diagonal entry of a transport matrix at each owned node."""
        return self.space.halo.sum(np.max([abs(matrix.diagonal()) for matrix in self.transports], axis=0))

    @functools.cached_property
    def initial(self) -> Array:
        """The initial stock, shaped (owned node, species)."""
        nodes = Points(self.space, self.space.x, np.zeros(0), np.arange(self.space.halo.size))
        values = self.model.values_at(nodes)
        for species in self.model.species:
            self.model.check(self.comm, values, f"species.{species.name}.initial")
        stocks = [np.broadcast_to(evaluate(s.initial, values), len(nodes.x)) for s in self.model.species]
        return np.column_stack(stocks)[: self.space.halo.owned].astype(float)

    def starting_from(self, stock: Array) -> Array:
        """Return unknowns shaped (owned node, column) with this stock, typical totals, and nothing else."""
        unknowns = np.zeros((len(stock), len(self.blocks)))
        unknowns[:, : self.count] = stock
        for column in self.formulation.columns("total", "price"):
            unknowns[:, column] = self.magnitudes.start[self.blocks[column].name]
        return unknowns

    @functools.cached_property
    def weights(self) -> Array:
        """Each owned node's positive share of each column's part, shaped (owned node, column)."""
        space = self.space
        parts = {"domain": self.space.volumes}
        for part in sorted({block.part for block in self.blocks} - {"domain"}):
            parts[part] = space.nodal_weights(space.points(part))
        return np.column_stack([parts[b.part] / (space.measure() if b.is_whole else 1) for b in self.blocks])

    @functools.cached_property
    def extents(self) -> Array:
        """The sum of each column's `weights`."""
        return np.array([1.0 if block.is_whole else self.space.measure(block.part) for block in self.blocks])

    def rule(self, terms: LocalTerms) -> Given:
        return Maximising(terms) if self.formulation.controls == "eliminated" else Given(terms)

    def rules(self, barrier: float = 0.0) -> list[Given]:
        """Under a barrier a stock is scarce below its root, so that the softening vanishes with it."""
        if barrier > self._scarcity**2:
            levels: Values = {scarce(name): np.sqrt(barrier) * size for name, size in self.magnitudes.harvested.items()}
            return [Given(terms, levels) for terms in self.parts.values()]
        return [self.rule(terms) for terms in self.parts.values()]

    def evaluated(self, rules: Sequence[Given], unknowns: Array, closure: Closure) -> Iterator[tuple[Given, Values]]:
        """Yield each part's rule, with the value of every symbol at its points."""
        local = self.space.halo.fill(unknowns)
        now = clock(closure)
        for rule in rules:
            yield rule, rule.values(rule.terms.points.gather(local), now)

    def accounts(self, unknowns: Array, closure: Closure, rules: Sequence[Given] | None = None) -> dict[str, Array]:
        """Return profit, catch, totals, mean stock and mean effort at each time, by a table's headers."""
        names = dict.fromkeys(species.name for species in (*self.model.species, *self.model.stated.species))
        times = unknowns.shape[2]
        summed = ["profit", *(f"catch_{name}" for name in names)]
        table = {header: np.zeros(times) for header in summed}
        for rule, values in self.evaluated(rules or self.rules(), unknowns, closure):
            terms = rule.terms

            def integral(density: Numbers, points: Points = terms.points) -> Array:
                return np.asarray(points.integral(np.broadcast_to(density, (len(points.x), times))))

            densities = terms.evaluate(terms.hamiltonian.accounts, values)
            if terms.part == "domain":
                densities |= {header: values[self.blocks[c].name] for header, c in self.headers().items()}
            for header, density in densities.items():
                if header in summed:
                    table[header] += integral(density)
                else:
                    table[header] = integral(density) / self.space.measure(terms.part)
        return table

    def headers(self) -> dict[str, int]:
        """Return the columns of stocks, shadow prices and totals, by their names in tables and files."""
        prefixes = {"stock": "stock", "costate": "shadow_price", "total": "total"}
        return {
            f"{prefixes[block.kind]}_{block.subject}": column
            for column, block in enumerate(self.blocks)
            if block.kind in prefixes
        }

    @functools.cached_property
    def typical(self) -> Array:
        """The typical size of each column. That of a multiplier makes multiplier × slack a typical profit."""
        sizes = dict(self.magnitudes.sizes)
        profit = self.magnitudes.profit
        for each in self.formulation.inequalities:
            slack = self.magnitudes.harvested.get(each.subject, sizes[each.subject])
            sizes[each.multiplier] = profit / self.extents[self.formulation.column[each.multiplier]] / slack
        return np.array([sizes[block.name] for block in self.blocks])

    def scales(self, *arrays: Array) -> Array:
        """Return the size of each column of these unknowns, with a floor for one that is nearly zero everywhere."""
        scales = self.typical.copy()
        for column in self.formulation.columns("stock", "costate", "total", "price"):
            found = (largest(self.comm, abs(array[:, column])) for array in arrays if column < array.shape[1])
            scales[column] = max(_SETTINGS.least_scale * scales[column], max(found, default=0.0))
        for kind in ("stock", "costate"):
            if columns := self.formulation.columns(kind):
                group = scales[columns]
                scales[columns] = np.where(group > _SETTINGS.negligible * group.max(), group, group.max())
        return scales

    def distance(self, a: Array, b: Array, scales: Array | None = None) -> float:
        """Return the root mean square difference of two stocks, relative to their size."""
        a = a[:, : self.count]
        b = b[:, : self.count]
        scales = self.scales(a, b) if scales is None else scales
        squares = (((a - b) / scales[: self.count]) ** 2).sum(axis=1)
        return float(np.sqrt(total(self.comm, self.space.volumes @ squares) / self.space.measure()))

    def negative_stocks(self, unknowns: Array, slack: float = _SETTINGS.undershoot) -> list[str]:
        """Return the stocks that start non-negative, and are negative by more than this share of their size."""
        sizes = self.scales(unknowns[:, : self.count])
        nodes = np.arange(len(unknowns))
        return [
            species.name
            for s, species in enumerate(self.model.species)
            if smallest(self.comm, unknowns[~self._is_held(species, nodes), s]) < -slack * sizes[s]
            and smallest(self.comm, self.initial[:, s]) >= -_SETTINGS.negligible * sizes[s]
            and not species.floor_is_lifted
        ]

    def is_physical(self, unknowns: Array) -> bool:
        return not self.negative_stocks(unknowns)


def check_parts(model: Model, space: Space) -> None:
    if space.dimension:
        check_edges(model, space)
    for name, shares in model.integrals.items():
        for part, within, _ in shares:
            if space.is_boundary(part) != space.is_boundary(within):
                raise InputError(
                    f"totals.{name} is taken over '{within}', but uses a control on '{part}': "
                    "one is a boundary and the other is water"
                )
