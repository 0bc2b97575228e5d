"""Measurements that need the solvers' insides. Each prints JSON, and runs in a process of its own."""

import json
import resource
import sys
import time
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

import fe_harvest as fh
from fe_harvest.age.optimum import optimise
from fe_harvest.age.resolution import Resolution
from fe_harvest.age.trajectory import Trajectory
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.numerics.journal import WORK
from fe_harvest.numerics.timegrid import TimeGrid
from fe_harvest.spatial.fishery import Fishery, hierarchy_for
from fe_harvest.spatial.path import EXACT, Router
from fe_harvest.spatial.policy import Given
from fe_harvest.spatial.simulation import stock_system, sweeps_for
from fe_harvest.spatial.steady import State, first_state, steady_system

WORLD = MPI.COMM_WORLD


def fisheries(case: str, changes: dict[str, Any]) -> list[Fishery]:
    model = ModelBuilder(fh.load(case, changes)).model
    return [Fishery(model, make()) for make in hierarchy_for(model, WORLD, 1).spaces()]


def export(case: str, changes: dict[str, Any], file: str) -> dict[str, int]:
    """The peer's input, so that its time holds neither meshing nor assembly."""
    fishery = fisheries(case, changes)[-1]
    space, shore = fishery.space, fishery.space.points(fishery.model.controls[0].on)
    operator = (sparse.diags_array(1 / space.volumes) @ fishery.transports[0]).tocoo()
    grid = TimeGrid.graded(0.05, 400, fishery.discount, 2.5)
    matrix = {"rows": operator.row, "columns": operator.col, "entries": operator.data}
    steps = {"derivative": grid.derivative, "weights": grid.weights, "horizon": grid.edges[-1]}
    cost = fishery.model.parameters["c"]
    np.savez(file, shore=shore.nodes, lengths=shore.weights, volumes=space.volumes, cost=cost, **matrix, **steps)
    return {"nodes": space.size}


def target_of(case: str, changes: dict[str, Any]) -> State:
    coarse, *finer = fisheries(case, changes)
    state = first_state(coarse)
    spectrum = state.spectrum
    for fishery in finer:
        state = state.on(fishery)
    state.spectrum = spectrum
    return state


def sweeps(case: str, changes: dict[str, Any]) -> dict[str, float]:
    """A path from a cold start, against marching the stock through the same steps."""
    router = Router(target_of(case, changes))
    fishery, grid, start = router.fishery, router.first_grid, time.perf_counter()
    router.solve(fishery.initial, grid, np.repeat(router.target.fields[..., None], len(grid.times), 2), EXACT)
    optimal, start = time.perf_counter() - start, time.perf_counter()
    laws = [Given.fixed(place, [0.005] * len(place.hamiltonian.efforts)) for place in fishery.places.values()]
    stock, shared = fishery.initial, sweeps_for(fishery, laws, fishery.initial)
    for step in range(len(grid.edges) - 1):
        one = TimeGrid(grid.edges[step : step + 2], fishery.discount)
        system = stock_system(fishery, laws, stock, one, fishery.scales(stock), shared)
        stock = system.solve(np.repeat(stock[..., None], one.stages, 2), EXACT)[0][..., -1]
    return {"nodes": fishery.space.size, "simulations": round(optimal / (time.perf_counter() - start), 1)}


def ranks(case: str, changes: dict[str, Any]) -> dict[str, Any]:
    """GMRES iterations for one steady and one path Jacobian, at a uniform stock and price."""
    fishery = fisheries(case, changes)[-1]
    fields = np.tile([0.9, 0.5], (fishery.space.halo.owned, 1))
    grid = TimeGrid.graded(0.05, 50, fishery.discount, 10)
    systems = {
        "steady": steady_system(fishery, np.ones(2)),
        "path": Router(State(fishery, fields)).system(fishery.initial, grid),
    }
    found: dict[str, Any] = {"nodes": fishery.space.size}
    for name, system in systems.items():
        WORK.clear()
        x = system.pack(np.repeat(fields[..., None], system.shape[2], 2))
        system.linearise(x).solve(system.residual(x), 1e-3)
        found[name] = WORK["krylov_iterations"]
    halo = fishery.space.halo
    memory = WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000)
    return found | {
        "MB on rank 0": memory[0],
        "most MB": max(memory),
        "most ghosts": WORLD.allreduce(halo.size - halo.owned, MPI.MAX),
    }


def baseline() -> dict[str, Any]:
    """Stefanescu and Dimitriu's ALG-R, which steps towards a bang-bang control, beside our optimiser."""
    scheme = Resolution.evolving(ModelBuilder(fh.load("prey-predator")).model, WORLD, 0.2).finest()
    found = {}
    for name, share in (("from zero", 0.0), ("from full effort", 1.0)):
        problem = Trajectory(scheme, 0.2)
        layout, controls = problem.layout, problem.layout.start(share)
        WORK.clear()
        value, before = problem.value(controls), -np.inf
        while value - before > 1e-6:
            # The gradient is (1 + q) p − 2 u, and the rule looks at the sign of (1 + q) p alone.
            gradients = layout.densities(problem.slopes(controls))
            moves = [s.upper * (g + 2 * u > 0) - u for s, g, u in zip(layout.slots, gradients, controls, strict=True)]

            def along(shares: Any, origin: Any = controls, moves: Any = moves) -> Any:
                return [u + share * move for u, share, move in zip(origin, shares, moves, strict=True)]

            best = minimize(
                lambda s, p=problem, f=along: -p.value(f(s)), [0.3, 0.3], bounds=[(0, 1)] * 2, method="SLSQP"
            )
            controls, before = along(best.x), value
            value = problem.value(controls)
        found[f"ALG-R {name}"] = [round(value, 5), WORK["forward_sweeps"], WORK["adjoint_sweeps"]]
        WORK.clear()
        ours = optimise(Trajectory(scheme, 0.2), layout.start(share))
        found[f"ours {name}"] = [round(ours.value, 5), WORK["forward_sweeps"], WORK["adjoint_sweeps"]]
    return found


if __name__ == "__main__":
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    if WORLD.rank == 0:
        print(json.dumps(result))
