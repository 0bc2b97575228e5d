"""Solutions as summaries, tables and named fields."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.discrete.local_terms import LocalTerms, clock
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.solutions import switching
from fe_harvest.families.spatial.solutions.barrier import barrier_residual
from fe_harvest.families.spatial.solutions.solution import Solution
from fe_harvest.geometry.spaces.points import Points
from fe_harvest.geometry.spaces.zone_cuts import fields_on
from fe_harvest.model.spatial_form import ACCRUAL
from fe_harvest.numerics.kernel import evaluate, is_zero, names_in
from fe_harvest.numerics.parallel import Array, largest, smallest, total
from fe_harvest.problem import closure as closures
from fe_harvest.problem.closure import Closure
from fe_harvest.problem.outcome import Fields, Summary, Table

#: The share of the profit in play that a solve may leave.
_SOLVED_PROFIT = 1e-8


def nodal_values(
    problem: DiscreteProblem, unknowns: Array, closure: Closure, rule_for: Callable[[LocalTerms], Given] | None = None
) -> dict[str, Array]:
    """Return stocks, shadow prices, efforts and switching functions, shaped (node, 1, time).

    Efforts are 0 off their part.
    """
    space = problem.space
    now = clock(closure)
    local = space.halo.fill(unknowns).copy()
    values = {name: local[:, c] for name, c in problem.headers().items() if problem.blocks[c].is_field}
    margins = switching.switching_functions(problem, local)
    for part, hamiltonian in problem.formulation.hamiltonians.items():
        if hamiltonian.efforts or problem.model.reported_on(part):
            nodes = space.nodes(part)
            rule = (rule_for or problem.rule)(problem.terms_at(part, nodes))
            known = rule.values(nodes.gather(local), now)
            reported = hamiltonian.reported(known)
            there = {header: reported[header] for header in reported if not header.startswith("catch")}
            for name, effort in zip(hamiltonian.efforts, hamiltonian.applied(known), strict=True):
                there[f"effort_{name}"] = effort
                if name in margins:
                    there[f"switching_{name}"] = nodes.gather(margins[name])
            for header, at_nodes in there.items():
                values[header] = np.zeros_like(local[:, 0])
                values[header][nodes.nodes] = at_nodes
    # Nitsche's method meets a fixed density only nearly, and the true one is known.
    for s, species in enumerate(problem.model.species):
        for edge, density in species.fixed.items():
            nodes = space.nodes(edge)
            local[nodes.nodes, s] = evaluate(density, _known(problem, nodes).values(nodes.gather(local), now))
    return {name: each[:, None] for name, each in values.items()}


def _known(problem: DiscreteProblem, nodes: Points) -> LocalTerms:
    return problem.terms_at("domain", nodes)


def limit_prices(solution: Solution) -> dict[str, Array]:
    """Return by total and time what one more unit of slack earns per unit of time. It is 0 where no limit binds."""
    problem = solution.problem
    prices = dict[str, Array]()
    for i, each in enumerate(problem.formulation.inequalities):
        if each.is_whole:
            column = problem.formulation.column[each.multiplier]
            price = solution.unknowns[:, column] * (solution.binding[:, i] > 0.5)
            price = total(problem.comm, problem.weights[:, column] @ price)
            if each.timing == "period":
                price = price * clock(solution.closure)[ACCRUAL] / problem.model.period
            prices[each.subject] = prices.get(each.subject, 0.0) + price
    return prices


def state_summary(state: Solution, defect: int | None) -> Summary:
    """Return the summary of a steady state, or of a cycle, whose means are taken over the period too."""
    problem = state.problem
    model = problem.model.stated
    residual = barrier_residual(state)
    noise = max(state.barrier_error, _SOLVED_PROFIT * problem.magnitudes.profit)
    state = switching.snapped(state)
    means = state.means
    names = [species.name for species in model.species]
    values = nodal_values(problem, state.unknowns, state.closure)
    values |= {f"total_{name}": state.accounts[f"total_{name}"] for name in model.integrals}
    for control in model.controls:
        values[f"effort_{control.name}"] = values[f"effort_{control.name}"][problem.space.nodes(control.on).nodes]

    def spread(header: str) -> dict[str, float]:
        there = values[header]
        return {"min": smallest(problem.comm, there), "max": largest(problem.comm, there), "mean": means[header]}

    priced = [header.removeprefix("shadow_price_") for header in values if header.startswith("shadow_price_")]
    # Free entry leaves no profit but the barrier's and the solver's.
    profit = means["profit"] if problem.formulation.looks_ahead or abs(means["profit"]) > noise else 0.0
    summary: Summary = {"profit": profit, "value": profit / problem.discount if problem.discount else None}
    summary |= {} if defect is None else {"defect": defect}
    summary |= {
        "species": {name: spread(f"stock_{name}") for name in names},
        "shadow_prices": {name: spread(f"shadow_price_{name}") for name in priced},
        "controls": {control.name: spread(f"effort_{control.name}") for control in model.controls},
        "totals": {name: spread(f"total_{name}") for name in model.integrals},
        "limits": {name: {"price": float(state.closure.mean @ p)} for name, p in limit_prices(state).items()},
        "catch": {name: means[f"catch_{name}"] for name in names},
        "reserves": switching.reserves(state),
        "regimes": switching.regimes(state),
        "residual": residual,
    }
    if state.closure.grid:
        summary |= {"period": model.period, "switches": switching.switches(state)}
    return summary


def as_fields(
    problem: DiscreteProblem, frames: Array, values: dict[str, Array], axis: str, parts: dict[str, str] | None = None
) -> Fields:
    """`parts` says where a field lives, if it is no effort or switching function."""
    own = {f"{kind}_{c.name}": c.on for c in problem.model.stated.controls for kind in ("effort", "switching")}
    return fields_on(problem.space, frames, values, axis, own | (parts or {}))


def mean_values(state: Solution) -> dict[str, Array]:
    """Return the nodal values of a steady state, or their means over a cycle."""
    values = nodal_values(state.problem, switching.snapped(state).unknowns, state.closure)
    return {name: each @ state.closure.mean[:, None] for name, each in values.items()}


def stacked(problem: DiscreteProblem, frames: list[dict[str, Array]], axis: str) -> Fields:
    values = {name: np.concatenate([frame[name] for frame in frames], axis=2) for name in frames[0]}
    return as_fields(problem, np.arange(len(frames)), values, axis)


def states_fields(states: list[Solution]) -> Fields:
    return stacked(states[0].problem, [mean_values(state) for state in states], "state")


def _limit_levels(solution: Solution) -> Table:
    """Return at each time the levels of the limits that hold at all times."""
    model = solution.problem.model
    times = solution.closure.clock
    totals = {name: solution.accounts[f"total_{name}"] for name in model.integrals}
    values = {**model.parameters, **clock(solution.closure), **totals}
    return {
        f"limit_{limit.side}_{limit.total}": evaluate(limit.level, values) + np.zeros(len(times))
        for limit in model.limits
        if not limit.per_period
    }


def as_shown(solution: Solution) -> Solution:
    """Return a path or a cycle at time 0 and at the times of its grid."""
    solution = switching.snapped(solution)
    problem = solution.problem
    grid = solution.closure.grid
    count = solution.problem.count
    assert grid is not None
    first = solution.at(np.zeros(1))
    held = solution.unknowns[..., : len(grid.times)]
    first[:, :count, 0] = held[:, :count, -1] if solution.start is None else solution.start
    now = closures.instants(np.append(0.0, grid.times), problem.model.period, solution.closure.is_long_run)
    # Time 0 has no weight in the objective. The others keep theirs, by which the terminal value is spread.
    weights = np.append(0.0, solution.closure.weights[: len(grid.times)])
    now = replace(now, grid=grid, weights=weights, is_finite=solution.closure.is_finite)
    return Solution(problem, now, np.concatenate([first, held], axis=2), barrier=solution.barrier)


def over_time(solution: Solution) -> tuple[Table, Fields]:
    shown = as_shown(solution)
    problem = shown.problem
    now = shown.closure
    grid = shown.closure.grid
    assert grid is not None
    table: Table = {"time": now.times, **shown.accounts}
    for name, margin in switching.switching_functions(problem, shown.unknowns).items():
        column = problem.formulation.column[name]
        table[f"switching_{name}"] = total(problem.comm, problem.weights[:, column] @ margin) / problem.extents[column]
    table |= {f"limit_price_{name}": price for name, price in limit_prices(shown).items()}
    table |= _limit_levels(shown)
    for name, (low, high) in switching.shares_at_bounds(shown).items():
        table |= {f"at_min_{name}": low, f"at_max_{name}": high}
    series = as_fields(problem, now.times, nodal_values(problem, shown.unknowns, shown.closure), "time")
    series.facts = {"edges": grid.edges, "discount": grid.discount}
    if problem.model.period and not solution.closure.is_finite:
        series.facts["period"] = problem.model.period
    if problem.formulation.controls == "kept":
        series.facts["nodal"] = True
    return table, series


def potential(states: list[Solution]) -> Table:
    """Return the integral of growth/diffusion, for the phase portrait of one species in uniform 1D water."""
    problem = states[0].problem
    model = problem.model
    species = model.species[0]
    if species.logarithm_unit:
        return {}
    uniform = names_in(species.growth) <= {species.name, *model.parameters}
    diffuses = not is_zero(species.diffusion) and names_in(species.diffusion) <= set(model.parameters)
    untouched = all(problem.space.is_boundary(control.on) for control in model.controls)
    drifts = species.flow or species.taxis or model.period
    if problem.space.dimension != 1 or problem.count > 1 or drifts or not (uniform and diffuses and untouched):
        return {}
    stocks = np.concatenate([state.unknowns[:, 0, 0] for state in states])
    low = smallest(problem.comm, stocks)
    high = largest(problem.comm, stocks)
    stock = np.linspace(low - 0.15 * (high - low), high + 0.15 * (high - low), 400)
    force = np.nan_to_num(
        evaluate(species.growth / species.diffusion, {**model.parameters, species.name: stock}) + 0 * stock
    )
    return {"stock": stock, "potential": (np.cumsum(force) - force / 2) * (stock[1] - stock[0])}
