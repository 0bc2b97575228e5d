"""The state equations and the readings of a spatial model at the nodes, for many times and simulations at once.

Stocks are shaped (owned node, species, moment), where a moment is one time of one simulation. Inputs are shaped
(moment) or (owned node, moment). The totals are sums over the nodes, taken in the order in which they use each other.
"""

from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.spatial.discrete.local_terms import FluxTerms, LocalTerms
from fe_harvest.families.spatial.discrete.pointwise import Triplets
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.geometry.spaces.points import multiply
from fe_harvest.model.spatial_form import FINAL, PER_VOLUME
from fe_harvest.numerics.formulas import Formulas, add_to, product
from fe_harvest.numerics.kernel import (
    ZERO,
    Expr,
    SparseKernel,
    Values,
    derivative,
    is_zero,
    names_in,
    substitute,
    symbol,
)
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.problem.dynamics import PROFIT, TERMINAL, Drive, reading

#: Some densities on each part of the water.
type Densities = list[tuple[LocalTerms, Formulas]]


class StateEquations:
    def __init__(self, problem: DiscreteProblem, drive: Drive) -> None:
        model = problem.model
        self.problem = problem
        self.space = problem.space
        self.comm = problem.comm
        self.species = [each.name for each in model.species]
        self._variables = {*self.species, *model.integrals, *(drive.inputs - drive.constant)}
        self._by_part = {part: self._densities(part) for part in problem.parts}
        order = self._order_of_totals()
        if not self.space.dimension:
            # Written out, the totals are part of the exact Jacobian.
            for name in (name for names in order for name in names):
                densities = self._by_part["domain"]
                self._by_part["domain"] = {
                    key: substitute(each, {name: densities[name]}) for key, each in densities.items()
                }
            order = []
        self._totals = [self._of(names) for names in order]
        self._rates = self._of(self.species)
        self._rates_by_stocks = [(terms, Formulas(each.formulas, self.species)) for terms, each in self._rates]
        everything = {name for densities in self._by_part.values() for name in densities}
        self._readings = self._of(everything - {*self.species, TERMINAL} - {n for names in order for n in names})
        self._seen = self._of(drive.seen - {*self.species} - {n for names in order for n in names})
        used = {name for _, formulas in self._rates for name in formulas.names}
        #: Whether the rates use totals, which the Jacobian that is factorised leaves out.
        self._is_coupled = bool(used.union(*(flux.kernels.names for flux in problem.fluxes)) & set(model.integrals))
        self._flux_inputs = [
            SparseKernel(
                {
                    (slot, name): derivative(rate, name)
                    for slot, rate in flux.kernels.formulas.items()
                    for name in drive.inputs - drive.constant
                }
            )
            for flux in problem.fluxes
        ]

    def _densities(self, part: str) -> dict[str, Expr]:
        problem = self.problem
        found = problem.formulation.hamiltonians[part].densities
        objective = found.pop("@objective")
        found |= {name: substitute(found[name], {PER_VOLUME: ZERO}) for name in problem.model.integrals}
        found |= {PROFIT: substitute(objective, {FINAL: ZERO}), TERMINAL: derivative(objective, FINAL)}
        found |= {name: each / self.space.measure(part) for name, each in found.items() if name.startswith("@effort")}
        return found | {reading("stock", name): symbol(name) for name in self.species if part == "domain"}

    def _order_of_totals(self) -> list[list[str]]:
        totals = self.problem.model.integrals
        uses = {name: names_in(*(each[name] for each in self._by_part.values())) & set(totals) for name in totals}
        sorter = TopologicalSorter(uses)
        try:
            sorter.prepare()
        except CycleError as error:
            raise InputError(
                f"the totals {' and '.join(dict.fromkeys(error.args[1]))} are defined through themselves or through a "
                "policy that uses them. Let the policy use what is known when a period starts, under [rule]"
            ) from None
        order = []
        while sorter.is_active():
            order.append(sorted(sorter.get_ready()))
            sorter.done(*order[-1])
        return order

    def _of(self, names: "set[str] | frozenset[str] | list[str]") -> Densities:
        found = []
        for part, densities in self._by_part.items():
            own = {name: densities[name] for name in sorted(names) if name in densities}
            own = {name: each for name, each in own.items() if part == "domain" or not is_zero(each)}
            found += [(self.problem.parts[part], Formulas(own, self._variables))] if own else []
        return found

    def of_well_mixed(self) -> tuple[Formulas, Formulas]:
        """Return the rates and the readings of a model without a water, in which the totals are written out."""
        ((_, rates),) = self._rates
        ((_, readings),) = self._readings
        return rates, readings

    def _at(self, terms: LocalTerms, stocks: Array, inputs: Values) -> Values:
        """Return all symbols at the nodes of a part."""
        values = inputs | {name: stocks[:, s] for s, name in enumerate(self.species)}
        if terms.part != "domain":
            values = {name: each[terms.points.nodes] if np.ndim(each) == 2 else each for name, each in values.items()}
        return terms.known | values

    def _integrals(self, densities: Densities, stocks: Array, inputs: Values) -> Values:
        sums: Values = {}
        for terms, formulas in densities:
            weights = terms.points.weights
            zeros = np.zeros((len(weights), stocks.shape[2]))
            found = terms.evaluate(formulas, self._at(terms, stocks, inputs))
            add_to(sums, {name: weights @ (each + zeros) for name, each in found.items()})
        if self.comm.size == 1 or not sums:
            return sums
        return dict(zip(sums, total(self.comm, np.array(list(sums.values()))), strict=True))

    def _with_totals(self, stocks: Array, inputs: Values) -> Values:
        for densities in self._totals:
            inputs = inputs | self._integrals(densities, stocks, inputs)
        return inputs

    def readings(self, stocks: Array, inputs: Values, are_seen: bool = False) -> Values:
        """Return the totals and all other readings for the whole water, or just those that a rule sees."""
        known = self._with_totals(stocks, inputs)
        found = {name: known[name] for name in self.problem.model.integrals if name in known}
        return found | self._integrals(self._seen if are_seen else self._readings, stocks, known)

    def _flux_values(self, flux: FluxTerms, stocks: Array, inputs: Values) -> Values:
        halo = self.space.halo
        local = halo.fill(stocks)
        used = {name: each for name, each in inputs.items() if name in flux.kernels.names}
        values = flux.known | {
            n: multiply(flux.points.matrix, halo.fill(e)) if np.ndim(e) == 2 else e for n, e in used.items()
        }
        slots = (each for each in flux.kernels.inputs.items() if each[0][0] < len(self.species))
        return values | {label: flux.at_points(slot, local) for slot, label in slots}

    def transported(self, stocks: Array, is_transposed: bool = False) -> Array:
        """Return what the transport that is assembled once takes from each owned and ghost node."""
        problem = self.problem
        local = self.space.halo.fill(stocks)
        matrices = problem.transposed_transports if is_transposed else problem.transports
        return np.stack([multiply(matrix, local[:, s]) for s, matrix in enumerate(matrices)], axis=1)

    def rates(self, stocks: Array, inputs: Values) -> Array:
        """Return each node's gain per unit of time: its volume times ∂v/∂t."""
        inputs = self._with_totals(stocks, inputs) if self._is_coupled else inputs
        rows = -self.transported(stocks) if self.space.dimension else np.zeros(stocks.shape)
        for terms, formulas in self._rates:
            nodes = self._nodes(terms)
            for name, rate in terms.evaluate(formulas, self._at(terms, stocks, inputs)).items():
                rows[nodes, self.species.index(name)] += terms.points.weights[:, None] * rate
        for flux in self.problem.fluxes:
            for slot, rate in flux.kernels.rates(self._flux_values(flux, stocks, inputs)).items():
                flux.spread(slot, flux.weights * rate, rows)
        return self.space.halo.sum(rows)

    def _nodes(self, terms: LocalTerms) -> Array | slice:
        assert terms.points.nodes is not None
        return slice(self.space.halo.owned) if terms.part == "domain" else terms.points.nodes

    def jacobian(self, stocks: Array, inputs: Values) -> Iterator[Triplets]:
        """Yield the derivatives of the pointwise rates and of the fluxes in the stocks, with the totals held."""
        inputs = self._with_totals(stocks, inputs) if self._is_coupled else inputs
        moments = stocks.shape[2]
        for terms, formulas in self._rates_by_stocks:
            nodes = np.asarray(terms.points.nodes)
            for (name, other), slope in terms.evaluate(formulas.derivatives, self._at(terms, stocks, inputs)).items():
                entries = terms.points.weights[:, None] * slope + np.zeros(moments)
                yield Triplets((self.species.index(name), self.species.index(other)), nodes, nodes, entries)
        for flux in self.problem.fluxes:
            for ((row, test), (column, trial)), slope in flux.kernels.jacobian(
                self._flux_values(flux, stocks, inputs)
            ).items():
                if column < len(self.species):
                    entries = flux.weights * slope + np.zeros(moments)
                    nodes, others, products = flux.points.partial_products(test, trial, entries)
                    yield Triplets((row, column), nodes, others, products)

    def pulled(
        self,
        stocks: Array,
        inputs: Values,
        of_rates: Array | None,
        of_readings: Mapping[str, Array],
        are_seen: bool = False,
    ) -> tuple[Array, Values]:
        """Return the derivatives in the stocks and in the inputs of weighted sums of the rates and the readings."""
        has_totals = bool(of_readings) or self._is_coupled
        inputs = self._with_totals(stocks, inputs) if has_totals else inputs
        halo = self.space.halo
        of_stocks = np.zeros((halo.size, *stocks.shape[1:]))
        found = {
            name: each for name, each in of_readings.items() if self._totals and name in self.problem.model.integrals
        }

        def pull(densities: Densities, weights: Mapping[str, Array]) -> None:
            for terms, formulas in (each for each in densities if set(each[1].formulas) & set(weights)):
                nodes = self._nodes(terms)
                sums: Values = {}
                for (key, name), slope in terms.evaluate(formulas.derivatives, self._at(terms, stocks, inputs)).items():
                    if key in weights:
                        weight = weights[key][nodes] if weights[key].ndim == 2 else weights[key]
                        add_to(sums, {name: product(terms.points.weights[:, None] * weight, slope)})
                for name, each in sums.items():
                    if name in self.species:
                        of_stocks[nodes, self.species.index(name)] += each
                    elif np.ndim(inputs[name]) == 2:
                        found.setdefault(name, np.zeros(stocks.shape[::2]))[nodes] += each
                    else:
                        add_to(found, {name: total(self.comm, each.sum(axis=0))})

        pull(self._seen if are_seen else self._readings, of_readings)
        if of_rates is not None:
            pull(self._rates, {name: of_rates[:, s] for s, name in enumerate(self.species)})
            if self.space.dimension:
                of_stocks -= self.transported(of_rates, is_transposed=True)
            self._pull_fluxes(stocks, inputs, halo.fill(of_rates), of_stocks, found)
        for densities in reversed(self._totals if has_totals else []):
            pull(densities, dict(found))
        return halo.sum(of_stocks), {
            name: each for name, each in found.items() if name not in self.problem.model.integrals
        }

    def _pull_fluxes(self, stocks: Array, inputs: Values, of_rates: Array, of_stocks: Array, found: Values) -> None:
        for flux, by_inputs in zip(self.problem.fluxes, self._flux_inputs, strict=True):
            values = self._flux_values(flux, stocks, inputs)
            weights = {slot: flux.weights * flux.at_points(slot, of_rates) for slot in flux.kernels.formulas}
            for (test, slot), slope in flux.kernels.jacobian(values).items():
                if slot[0] < len(self.species):
                    flux.spread(slot, weights[test] * slope, of_stocks)
                else:
                    add_to(found, {flux.kernels.inputs[slot]: total(self.comm, (weights[test] * slope).sum(axis=0))})
            for (test, name), slope in by_inputs(values).items():
                if np.ndim(inputs[name]) == 1:
                    add_to(found, {name: total(self.comm, (weights[test] * slope).sum(axis=0))})
