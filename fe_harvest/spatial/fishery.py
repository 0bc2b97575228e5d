"""A spatial model on one mesh: its transport operators, and its terms at quadrature points."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.geometry.hierarchy import MeshHierarchy, MeshNeeds
from fe_harvest.geometry.points import Points
from fe_harvest.geometry.space import Space
from fe_harvest.geometry.tagged_mesh import Projection
from fe_harvest.model import Model, Species, inside
from fe_harvest.numerics.kernel import evaluate, names_in
from fe_harvest.numerics.parallel import Array, Comm, anywhere, largest, smallest, total
from fe_harvest.spatial import control_law
from fe_harvest.spatial.hamiltonian import PENALTY, Hamiltonian, anchor, costate, hamiltonians, scarce

#: Peak bytes for each node and species, measured on lakes with quadratic elements.
STEADY_BYTES, PATH_BYTES = 3e3, 4e4


class Place:
    """One part's Hamiltonian at its points. Fields come shaped (point, field, time)."""

    def __init__(self, model: Model, hamiltonian: Hamiltonian, points: Points) -> None:
        self.model, self.hamiltonian, self.points = model, hamiltonian, points
        self.known = model.values_at(points, axes=1)
        for species in model.species:
            size = largest(points.space.comm, abs(evaluate(species.initial, self.known)))
            self.known[scarce(species.name)] = 1e-4 * size if 0 < size < np.inf else 1e-9
        self.bounds = [model.bounds(control, self.known) for control in hamiltonian.controls]

    def values(self, fields: Array) -> dict[str, Any]:
        return self.known | dict(zip(self.hamiltonian.fields, np.swapaxes(fields, 0, 1), strict=False))

    def guess(self, share: float) -> list[Array]:
        """The user's guess of each control, or else one `share` of the way up its range."""
        guesses = []
        for control, (lower, upper) in zip(self.hamiltonian.controls, self.bounds, strict=True):
            value = inside(lower, upper, share) if control.guess is None else evaluate(control.guess, self.known)
            guesses.append(np.broadcast_to(np.clip(value, lower, upper), (len(self.points.x), 1)))
        return guesses


@dataclass
class Optimal:
    """The canonical system's rates at a place. An infinite penalty fixes controls at the anchors."""

    place: Place
    penalty: float = 0.0
    anchors: list[Array] | None = None
    last: list[Array] | None = None

    def values(self, fields: Array) -> dict[str, Any]:
        h, values = self.place.hamiltonian, self.place.values(fields)
        anchors = self.anchors or [np.zeros(())] * len(h.efforts)
        values |= {PENALTY: self.penalty, **dict(zip(map(anchor, h.efforts), anchors, strict=True))}
        if self.penalty == np.inf or not h.efforts:
            return values | dict(zip(h.efforts, anchors, strict=True))
        start = self.last or self.anchors or self.place.guess(0.1)
        start = [np.broadcast_to(u, fields[:, 0].shape) for u in start]
        with np.errstate(all="ignore"):
            self.last = control_law.maximise(h, values, self.place.bounds, start)
        return values | dict(zip(h.efforts, self.last, strict=True))

    def rates(self, fields: Array) -> list[Any]:
        return self.place.hamiltonian.rates(self.values(fields))

    def slopes(self, fields: Array) -> control_law.Entries:
        h, values = self.place.hamiltonian, self.values(fields)
        slopes = h.rates_by_fields(values)
        if h.efforts and self.penalty < np.inf:
            with np.errstate(all="ignore"):
                for key, entry in control_law.response(h, values, self.place.bounds).items():
                    slopes[key] = slopes.get(key, 0.0) + entry
        return slopes

    def accounts(self, fields: Array) -> dict[str, Any]:
        """Profit, then each species' removal, and each control."""
        h, values = self.place.hamiltonian, self.values(fields)
        return {"totals": h.accounts(values), "efforts": {u: values[u] for u in h.efforts}}


class Fishery:
    def __init__(self, model: Model, space: Space, like: "Fishery | None" = None) -> None:
        """`like` is the same fishery at another parameter value, whose scales are kept."""
        self.model, self.space, self.comm = model, space, space.comm
        self.count, self.discount = len(model.species), model.discount
        self.hamiltonians = hamiltonians(model.species, model.controls)
        self.places = {part: Place(model, h, space.points(part)) for part, h in self.hamiltonians.items()}
        if like is None:
            self._check()
        self.transports = [self._transport(species, like) for species in model.species]
        self.rate: float = like.rate if like else self._typical_rate()

    def _transport(self, species: Species, like: "Fishery | None") -> Any:
        if like and like.model.domain is self.model.domain:
            used = names_in(species.diffusion, *species.flow) & set(self.model.parameters)
            if all(like.model.parameters[name] == self.model.parameters[name] for name in used):
                return like.transports[self.model.species.index(species)]

        def coefficients(points: Points) -> tuple[Array, list[Array]]:
            values = self.model.values_at(points)
            self.model.check(self.comm, values, f"species.{species.name}.")
            return evaluate(species.diffusion, values), [evaluate(part, values) for part in species.flow]

        return self.space.transport(coefficients)

    @functools.cached_property
    def initial(self) -> Array:
        """The initial stock, shaped (owned node, species)."""
        nodes = Points(self.space, self.space.x, np.zeros(0), np.arange(self.space.halo.size))
        values = self.model.values_at(nodes)
        for species in self.model.species:
            self.model.check(self.comm, values, f"species.{species.name}.initial")
        stocks = [np.broadcast_to(evaluate(s.initial, values), len(nodes.x)) for s in self.model.species]
        return np.column_stack(stocks)[: self.space.halo.owned].astype(float)

    def _at_start(self, place: Place) -> dict[str, Any]:
        values = dict(place.known)
        for species in self.model.species:
            values |= {species.name: evaluate(species.initial, place.known), costate(species.name): 1.0}
        return values | dict(zip(place.hamiltonian.efforts, place.guess(0.37), strict=True))

    def _check(self) -> None:
        for species in self.model.species:
            if len(species.flow) not in (0, self.space.tagged.dimension):
                raise InputError(f"species.{species.name}.flow needs {self.space.tagged.dimension} components")
        for part, place in self.places.items():
            values = self._at_start(place)
            prefixes = ["species."] * (part == "domain") + [f"controls.{u}." for u in place.hamiltonian.efforts]
            for prefix in prefixes:
                self.model.check(self.comm, values, prefix)

    def require_control_law(self) -> None:
        for place in self.places.values():
            # Stocks and costates of no special value, lest a term vanish by chance.
            values = self._at_start(place)
            values |= {f: values[f] * 1.1 + 0.13 * (i + 1) for i, f in enumerate(place.hamiltonian.fields)}
            for name, curvature in zip(place.hamiltonian.efforts, place.hamiltonian.curvatures, strict=True):
                if not anywhere(self.comm, evaluate(curvature, values) != 0):
                    raise InputError(
                        f"controls.{name}: profit and removal are linear in {name}, so the best effort "
                        "jumps between its bounds and has no control law. Add a small quadratic cost to "
                        f'its profit, such as "- 0.01 * {name}^2"'
                    )

    def _typical_rate(self) -> float:
        """How fast the stock changes by itself: the scale of residuals and of the first step."""
        place = self.places["domain"]
        return self.discount + largest(self.comm, _growth_rate(place.hamiltonian, self._at_start(place)))

    @functools.cached_property
    def prices(self) -> Array:
        """The size of each costate, judged by what the initial stock adds to profit."""
        pulls = np.zeros(self.count)
        for place in self.places.values():
            values = self._at_start(place) | {costate(name): 0.0 for name in place.hamiltonian.stocks}
            for s, pull in enumerate(place.hamiltonian.rates(values)[self.count :]):
                pulls[s] += np.sum(place.points.weights[:, None] * np.nan_to_num(abs(pull), posinf=0.0))
        return np.asarray(total(self.comm, pulls)) / self.space.measure() / self.rate

    def laws(self) -> list[Optimal]:
        return [Optimal(place) for place in self.places.values()]

    def accounts(self, laws: list[Any], fields: Array) -> dict[str, Array]:
        """Profit, catch, mean stock and mean effort at each time, by a table's headers."""
        local, times = self.space.halo.fill(fields), fields.shape[2]
        names = [species.name for species in self.model.species]
        columns = {header: np.zeros(times) for header in ("profit", *(f"catch_{n}" for n in names))}
        headers = list(columns)
        for part, law in zip(self.places, laws, strict=True):
            points = law.place.points
            there, measure = points.gather(local), self.space.measure(part)
            accounts = law.accounts(there)

            def integral(density: Any, points: Points = points) -> Array:
                return np.asarray(points.integral(np.broadcast_to(density, (len(points.x), times))))

            for header, density in zip(headers, accounts["totals"], strict=True):
                columns[header] += integral(density)
            columns |= {f"effort_{u}": integral(e) / measure for u, e in accounts["efforts"].items()}
            if part == "domain":
                kinds = [f"{kind}_{n}" for kind in ("stock", "shadow_price") for n in names]
                columns |= {kinds[f]: integral(there[:, f]) / measure for f in range(fields.shape[1])}
        return columns

    def scales(self, *arrays: Array) -> Array:
        """The size of each field, with a floor for one that is nearly zero everywhere."""
        sizes = np.zeros(max(a.shape[1] for a in arrays))
        for array in arrays:
            for f in range(array.shape[1]):
                sizes[f] = max(sizes[f], largest(self.comm, abs(array[:, f])))
        for f in range(self.count):
            sizes[f] = max(sizes[f], 0.03 * largest(self.comm, abs(self.initial[:, f])))
        sizes[self.count :] = np.maximum(sizes[self.count :], 0.03 * self.prices[: len(sizes) - self.count])
        for group in sizes.reshape(-1, self.count):
            group[group <= 1e-13 * group.max()] = group.max() or 1.0
        return sizes

    def distance(self, a: Array, b: Array) -> float:
        """The root mean square difference of two stocks, relative to their size."""
        a, b = a[:, : self.count], b[:, : self.count]
        squares = (((a - b) / self.scales(a, b)) ** 2).sum(axis=1)
        return float(np.sqrt(total(self.comm, self.space.volumes @ squares) / self.space.measure()))

    def is_physical(self, fields: Array) -> bool:
        """No stock that starts non-negative is negative by more than the mesh can explain."""
        sizes = self.scales(fields)
        return all(
            smallest(self.comm, fields[:, f]) >= -1e-2 * sizes[f] or smallest(self.comm, self.initial[:, f]) < 0
            for f in range(self.count)
        )


def _growth_rate(h: Hamiltonian, values: dict[str, Any]) -> Any:
    count = len(h.stocks)
    slopes = [abs(e) for (i, j), e in h.rates_by_fields(values).items() if i < count and i == j]
    return np.nan_to_num(functools.reduce(np.maximum, slopes, np.float64(0)), posinf=0.0)


def hierarchy_for(model: Model, comm: Comm, bytes_per_node: float) -> MeshHierarchy:
    h = hamiltonians(model.species, model.controls)["domain"]

    def length(x: Array, projection: Projection | None) -> float:
        values = model.values_near(x, projection)
        values |= {s.name: evaluate(s.initial, values) for s in model.species}
        values |= {costate(s): 1.0 for s in h.stocks}
        values |= {c.name: inside(*model.bounds(c, values), 0.1) for c in h.controls}
        rate, lengths = model.discount + np.max(_growth_rate(h, values)), [np.inf]
        for species in model.species:
            diffusion = np.mean(evaluate(species.diffusion, values))
            speed = max((np.max(abs(evaluate(part, values))) for part in species.flow), default=0.0)
            if diffusion > 0:
                lengths += [np.sqrt(diffusion / rate), 4 * diffusion / speed if speed > 0 else np.inf]
        return float(min(lengths))

    assert model.domain is not None
    needs = MeshNeeds(
        model.parts(), 2, (96, 32, 16), length, bytes_per_node * len(model.species), model.is_continuous()
    )
    return MeshHierarchy(comm, model.domain, needs)
