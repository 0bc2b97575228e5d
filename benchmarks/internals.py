"""Measurements that need the solvers' insides. Each prints JSON, and runs in a process of its own."""

import json
import resource
import sys
import tempfile
import time
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

import fe_harvest as fh
from fe_harvest.analyses import best_path
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.families.age.functionals.optimum import optimise
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.discrete.meshes import MESH_BYTES, Meshes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.discrete.system import OptimalitySystem
from fe_harvest.families.spatial.guesses.approach import Approach
from fe_harvest.families.spatial.linear.inversion import linearised, root_of
from fe_harvest.families.spatial.linear.solver_policy import SolverPolicy
from fe_harvest.families.spatial.optimisation import local_solve as general
from fe_harvest.families.spatial.steady.states import SteadyState, first_state, steady_system
from fe_harvest.problem import closure as closures
from fe_harvest.problem.time_grid import TimeGrid
from fe_harvest.runtime.journal import WORK
from fe_harvest.solvers.newton import NewtonSettings

WORLD = MPI.COMM_WORLD


def problems(case: str, changes: dict[str, Any]) -> list[DiscreteProblem]:
    model = ModelBuilder(fh.load(case, changes)).model
    meshes = Meshes(model, WORLD, MESH_BYTES)
    return [DiscreteProblem(model, meshes.space(level)) for level in range(meshes.count())]


def export(case: str, changes: dict[str, Any], file: str) -> dict[str, int]:
    """The peer's input, so that its time holds neither meshing nor assembly."""
    problem = problems(case, changes)[-1]
    space = problem.space
    shore = problem.space.points(problem.model.controls[0].on)
    operator = (sparse.diags_array(1 / space.volumes) @ problem.transports[0]).tocoo()
    grid = TimeGrid.graded(0.05, 400, problem.discount, 2.5)
    matrix = {"rows": operator.row, "columns": operator.col, "entries": operator.data}
    steps = {"derivative": grid.derivative.toarray(), "weights": grid.weights, "horizon": grid.edges[-1]}
    cost = problem.model.parameters["c"]
    np.savez(file, shore=shore.nodes, lengths=shore.weights, volumes=space.volumes, cost=cost, **matrix, **steps)
    return {"nodes": space.size}


def target_of(case: str, changes: dict[str, Any]) -> SteadyState:
    coarse, *finer = problems(case, changes)
    state = first_state(coarse)
    spectrum = state.spectrum
    for problem in finer:
        state = state.on(problem)
    state.spectrum = spectrum
    return state


def sweeps(case: str, changes: dict[str, Any]) -> dict[str, float]:
    """A path from a cold start, against marching the stock through the same steps."""
    solver = Approach(target_of(case, changes))
    problem = solver.problem
    grid = solver.staying().closure.grid
    start = time.perf_counter()
    exact = NewtonSettings(3e-9)
    solver.solve(replace(solver.staying(), start=problem.initial), exact)
    optimal = time.perf_counter() - start
    start = time.perf_counter()
    given = problem.given()
    stock = problem.initial
    shared = SolverPolicy()
    rules = [Given(terms, dict.fromkeys(terms.hamiltonian.efforts, 0.005)) for terms in given.parts.values()]
    for step in range(len(grid.edges) - 1):
        one = TimeGrid(grid.edges[step : step + 2], problem.discount)
        closure = closures.collocation_step(one)
        system = OptimalitySystem(given, closure, given.scales(stock), stock, rules=rules)
        stock = root_of(system, np.repeat(stock[..., None], one.stages, 2), exact, shared)[..., -1]
    return {"nodes": problem.space.size, "simulations": round(optimal / (time.perf_counter() - start), 1)}


def ranks(case: str, changes: dict[str, Any]) -> dict[str, Any]:
    """GMRES iterations for one steady and one path Jacobian, at a uniform stock and price."""
    problem = problems(case, changes)[-1]
    fields = np.tile([0.9, 0.5], (problem.space.halo.owned, 1))
    grid = TimeGrid.graded(0.05, 50, problem.discount, 10)
    systems = {
        "steady": steady_system(problem, np.ones(2)),
        "path": Approach(SteadyState(problem, fields)).system(problem.initial, grid),
    }
    found: dict[str, Any] = {"nodes": problem.space.size}
    for name, system in systems.items():
        WORK.clear()
        x = system.pack(np.repeat(fields[..., None], len(system.closure.times), 2))
        linearised(system, x).solve(system.residual(x), 1e-3)
        found[name] = WORK["krylov_iterations"]
    halo = problem.space.halo
    memory = WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000)
    return found | {
        "MB on rank 0": memory[0],
        "most MB": max(memory),
        "most ghosts": WORLD.allreduce(halo.size - halo.owned, MPI.MAX),
    }


def kept(case: str, changes: dict[str, Any]) -> dict[str, Any]:
    """GMRES iterations for each interior-point step, on every mesh of a solve that needs them."""
    found: dict[int, list[int]] = {}
    solve = general.interior_point

    def counted(guess: Any, *arguments: Any) -> Any:
        before = WORK.copy()
        solution = solve(guess, *arguments)
        if (iterations := (WORK - before)["krylov_iterations"]) and guess.start is not None:
            found[guess.problem.space.size] = [iterations, (WORK - before)["newton_steps"]]
        return solution

    general.interior_point = counted
    fh.solve(fh.load(case, changes))
    return {f"{nodes} nodes": round(iterations / steps, 1) for nodes, (iterations, steps) in found.items()}


def baseline() -> dict[str, Any]:
    """Stefanescu and Dimitriu's ALG-R, which steps towards a bang-bang control, beside our optimiser."""
    scheme = Resolution.evolving(ModelBuilder(fh.load("prey-predator")).model, WORLD, 0.2).finest()
    found = {}
    for name, share in (("from zero", 0.0), ("from full effort", 1.0)):
        problem = Trajectory(scheme, 0.2)
        layout = problem.layout
        controls = problem.layout.start(share)
        WORK.clear()
        value = problem.value(controls)
        before = -np.inf
        while value - before > 1e-6:
            # The gradient is (1 + q) p − 2 u, and the rule looks at the sign of (1 + q) p alone.
            gradients = layout.densities(problem.gradient(controls))
            moves = [s.upper * (g + 2 * u > 0) - u for s, g, u in zip(layout.blocks, gradients, controls, strict=True)]

            def along(shares: Any, origin: Any = controls, moves: Any = moves) -> Any:
                return [u + share * move for u, share, move in zip(origin, shares, moves, strict=True)]

            best = minimize(
                lambda s, p=problem, f=along: -p.value(f(s)), [0.3, 0.3], bounds=[(0, 1)] * 2, method="SLSQP"
            )
            controls = along(best.x)
            before = value
            value = problem.value(controls)
        found[f"ALG-R {name}"] = [round(value, 5), WORK["forward_sweeps"], WORK["adjoint_sweeps"]]
        WORK.clear()
        ours = optimise(Trajectory(scheme, 0.2), layout.start(share))
        found[f"ours {name}"] = [round(ours.value, 5), WORK["forward_sweeps"], WORK["adjoint_sweeps"]]
    return found


def quick(case: str, changes: dict[str, Any]) -> dict[str, Any]:
    """The second of two quick runs, so that everything is imported."""
    for _ in range(2):
        start = time.perf_counter()
        value = fh.solve(fh.load(case, changes), quick=True).value
    return {"value": value, "seconds": time.perf_counter() - start}


def constant_share(case: str, changes: dict[str, Any]) -> dict[str, Any]:
    """The share of a whole run, with its imports and its report, that the best constant effort takes."""
    spent = []

    def timed(function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            start = time.process_time()
            result = function(*arguments)
            spent.append(time.process_time() - start)
            return result

        return call

    best_path.best_constant = timed(best_path.best_constant)
    best_path.beside_answer = timed(best_path.beside_answer)
    with tempfile.TemporaryDirectory() as folder:
        summary = fh.solve(fh.load(case, changes), out=f"{folder}/run").summary
    return {"nodes": summary["mesh"].get("nodes"), "share": round(sum(spent) / time.process_time(), 3)}


if __name__ == "__main__":
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    if WORLD.rank == 0:
        print(json.dumps(result))
