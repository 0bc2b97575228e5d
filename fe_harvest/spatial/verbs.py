"""The verbs of the spatial family."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from fe_harvest.diagram import describe_branches
from fe_harvest.errors import InputError, SolverError
from fe_harvest.geometry.hierarchy import MeshHierarchy
from fe_harvest.model import Model
from fe_harvest.numerics import journal
from fe_harvest.numerics.branch_following import BranchFollower
from fe_harvest.numerics.continuation import Tracer
from fe_harvest.numerics.kernel import Expr, names_in
from fe_harvest.numerics.parallel import Array, Comm
from fe_harvest.numerics.timegrid import TimeGrid
from fe_harvest.outcome import Outcome, Saved, state_row, table_of
from fe_harvest.spatial import describe, simulation
from fe_harvest.spatial.branches import SteadyFamily
from fe_harvest.spatial.census import Census
from fe_harvest.spatial.fishery import PATH_BYTES, STEADY_BYTES, Fishery, Place, hierarchy_for
from fe_harvest.spatial.plan import Planner
from fe_harvest.spatial.policy import Given, Rules
from fe_harvest.spatial.skiba import indifference
from fe_harvest.spatial.steady import State, first_state, settle


def meshes(model: Model, comm: Comm) -> MeshHierarchy:
    return hierarchy_for(model, comm, 500.0)


def _saved_fields(saved: Saved, fishery: Fishery, count: int) -> Array:
    points = fishery.space.x[: fishery.space.halo.owned]
    return np.stack([saved.at(name, points)[:, 0] for name in describe.field_names(fishery)[:count]], axis=1)


def _states(model: Model, hierarchy: MeshHierarchy, search: bool, seed: Saved | None = None) -> list[State]:
    """Found on a coarse mesh, solved again on the finer ones, and ranked."""
    makers = hierarchy.spaces()
    # Patterns need more resolution than smooth states, so a search takes the finest cheap mesh.
    first = min(1, len(makers) - 1) if search and makers[0]().size < 1500 else 0
    for level in range(first, len(makers)):
        fishery = Fishery(model, makers[level]())
        fishery.require_control_law()
        journal.say(f"looking for steady states on {fishery.space.size} nodes")
        try:
            found = (
                settle(fishery, _saved_fields(seed, fishery, 2 * fishery.count)[..., -1])
                if seed
                else first_state(fishery)
            )
            break
        except SolverError:
            if level >= min(1, len(makers) - 1):
                raise
    census = Census(fishery, [found])
    if search:
        census.search()
    elif not seed:
        census.look_around(fishery.initial)
    states = census.ranked() if search else census.ranked()[:1]
    for make in makers[level + 1 :]:
        fishery = Fishery(model, make())
        journal.say(f"refining to {fishery.space.size} nodes")
        finer: list[State] = []
        for state in states:
            with suppress(SolverError):
                state = state.on(fishery)
                if all(fishery.distance(state.fields, other.fields) > 1e-5 for other in finer):
                    finer.append(state)
        states = finer or [first_state(fishery)]
    journal.say("counting the defect")
    return Census(fishery, states).ranked()


def steady(model: Model, comm: Comm, search: bool = False, seed: Saved | None = None) -> Outcome:
    states = _states(model, hierarchy_for(model, comm, STEADY_BYTES), search, seed)
    summaries = [describe.state_summary(state) for state in states]
    summary = summaries[0] | {"mesh": states[0].fishery.space.facts()}
    if search:
        summary["states"] = summaries
        journal.note("The search may have missed steady states: the list is not known to be complete.")
    if states[0].defect:
        journal.note("No steady state of defect 0 was found, so no optimal path is known to end in this one.")
    table = table_of([{"state": i, **state_row(entry)} for i, entry in enumerate(summaries)])
    return Outcome(
        summary, {"states": table, "potential": describe.potential(states)}, {"states": describe.states_fields(states)}
    )


def solve(
    model: Model,
    comm: Comm,
    tolerance: float | None = None,
    search: bool = False,
    start: Saved | None = None,
    seed: Saved | None = None,
) -> Outcome:
    planner = Planner(model, hierarchy_for(model, comm, PATH_BYTES), tolerance, search)
    if start:
        planner.start = lambda fishery: _saved_fields(start, fishery, fishery.count)[..., -1]
    if seed:
        if "edges" not in seed.facts:
            raise InputError("only a run of `solve` can seed `solve`")
        planner.seed = lambda fishery: (np.array(seed.facts["edges"]), _saved_fields(seed, fishery, 2 * fishery.count))
    path = planner.run()
    errors, facts = planner.errors(path), planner.facts
    if facts["lead"] is not None and facts["lead"] < sum(errors.values()):
        journal.note("A path to another steady state is worth the same, to within the error estimate.")
    if not path.target.fishery.is_physical(path.fields):
        journal.note(
            "The stock becomes negative on this path: nothing in the model keeps "
            "a harvest from taking more than there is."
        )
    if not facts["best_constant"]:
        journal.note("No constant effort was found to compare this policy with. `simulate` values any that you give.")
    summary = {
        "value": path.value,
        "error_estimate": sum(errors.values()),
        "errors": errors,
        "target": describe.state_summary(path.target),
        "rivals": facts["rivals"],
        "best_constant": facts["best_constant"],
        "horizon": path.grid.edges[-1],
        "time_steps": len(path.grid.edges) - 1,
        "distance_to_target": path.gap,
        "mesh": path.target.fishery.space.facts(),
    }
    table, fields = describe.path_results(path)
    return Outcome(summary, {"path": table}, {"path": fields, "target": describe.states_fields([path.target])})


def simulate(
    model: Model, comm: Comm, formulas: Mapping[str, Expr], policy: Saved | None = None, start: Saved | None = None
) -> Outcome:
    fishery = Fishery(model, hierarchy_for(model, comm, PATH_BYTES).spaces()[-1]())
    space = fishery.space
    rules = {id(h): Rules(h, formulas) for h in fishery.hamiltonians.values()}
    replayed = {
        c.name: policy.at(f"effort_{c.name}", space.x)[:, 0]
        for c in model.controls
        if policy and c.name not in formulas
    }

    def law_at(place: Place, times: Array) -> Given:
        given: dict[str, Any] = {"@t": times}
        for name in set(place.hamiltonian.efforts) & set(replayed):
            assert policy is not None
            given[name] = place.points.gather(replayed[name] @ _in_time(policy, times).T)
        return Given(place, rules[id(place.hamiltonian)], given)

    def laws(times: Array) -> list[Given]:
        return [law_at(place, times) for place in fishery.places.values()]

    stock = _saved_fields(start, fishery, fishery.count)[..., -1] if start else fishery.initial
    for place in fishery.places.values():
        there = place.points.gather(space.halo.fill(stock[..., None]))
        for name in place.hamiltonian.efforts:
            model.check(comm, place.values(there) | {"@t": 0.0}, f"the policy for {name}")
    run = simulation.simulate(fishery, laws, stock)
    if run.was_cut and formulas:
        journal.note("The policy went beyond a control's bounds and was held within them.")
    if not fishery.is_physical(run.stocks):
        journal.note("The policy takes more than there is: the stock becomes negative.")
    table = {"time": run.times, **fishery.accounts(laws(run.times), run.stocks)}
    shown = np.unique(np.linspace(0, len(run.times) - 1, 100).astype(int))
    values = describe.nodal_values(fishery, run.stocks[..., shown], lambda place: law_at(place, run.times[shown]))
    summary = {"value": run.value, "time_steps": len(run.times) - 1, "mesh": space.facts()}
    return Outcome(summary, {"path": table}, {"path": describe.as_fields(fishery, run.times[shown], values, "time")})


def _in_time(saved: Saved, times: Array) -> Array:
    """Maps a saved run's frames to these times."""
    if "edges" in saved.facts:
        grid = TimeGrid(np.array(saved.facts["edges"]), saved.facts["discount"])
        return np.column_stack([np.zeros(len(times)), grid.interpolation(times)])
    return np.column_stack([np.interp(times, saved.frames, unit) for unit in np.eye(len(saved.frames))])


def branch(
    model: Model, comm: Comm, parameter: str, to: float, switch: bool = False, seed: Saved | None = None
) -> Outcome:
    origin = _states(model, hierarchy_for(model, comm, 10 * STEADY_BYTES), False, seed)[0]
    family, begin = SteadyFamily(origin, parameter), model.parameters[parameter]
    tracer = Tracer(family, begin, to)
    space = origin.fishery.space
    follower = BranchFollower(tracer, journal.FixedNodes(space.patch, space.halo), family)
    main = follower.complete("branch-0", lambda: tracer.begin(family.pack(origin), begin, to - begin))
    sides = follower.sides(main) if switch else []
    frames: list[list[dict[str, Array]]] = [[] for _ in range(1 + len(sides))]

    def measure(number: int, point: Any) -> dict[str, Any]:
        state = family.state(tracer, point)
        frames[number].append(describe.nodal_values(state.fishery, state.fields[..., None]))
        return describe.state_summary(state)

    outcome = describe_branches(tracer, main, sides, measure)
    family.system(begin)
    for number, values in enumerate(frames):
        outcome.fields[f"branch-{number}"] = describe.as_fields(
            origin.fishery, np.arange(len(values)), describe.stacked(values), "point"
        )
    outcome.summary["mesh"] = origin.fishery.space.facts()
    return outcome


def skiba(model: Model, comm: Comm, parameter: str, low: float, high: float) -> Outcome:
    users = [key for key, term in model.terms.items() if parameter in names_in(term)]
    if not users or any(not key.endswith(".initial") for key in users):
        raise InputError(
            "the parameter must change the initial stock and nothing else; it is "
            f"used in: {', '.join(users) or 'nothing'}"
        )
    fisheries = [Fishery(model, make()) for make in hierarchy_for(model, comm, 2 * PATH_BYTES).spaces()]
    fisheries[0].require_control_law()
    at, paths, rows = indifference(fisheries, parameter, low, high)
    outcome = Outcome(
        {
            "at": at,
            "value": max(path.value for path in paths),
            "values": [path.value for path in paths],
            "targets": [describe.state_summary(path.target) for path in paths],
            "mesh": fisheries[-1].space.facts(),
        },
        {"values": table_of(rows)},
    )
    for number, path in enumerate(paths, 1):
        outcome.tables[f"path-{number}"], outcome.fields[f"path-{number}"] = describe.path_results(path)
    return outcome
