"""The coast model transcribed for CasADi and IPOPT, on matrices and a time grid from a file.

It is made as well as we can: Radau collocation on a graded grid, sparse exact derivatives,
and the catch as the control, which makes the cost smooth and convex.
"""

import json
import sys
import time

import casadi
import numpy as np
from scipy import sparse

RHO = 0.03
ALPHA = 0.3
BETA = 0.6


def solve(file: str) -> float:
    data = np.load(file)
    operator = casadi.DM(sparse.csc_matrix((data["entries"], (data["rows"], data["columns"]))))
    shore = data["shore"].tolist()
    lengths = data["lengths"]
    volumes = data["volumes"]
    slopes = data["derivative"]
    weights = data["weights"].copy()
    nodes = len(volumes)
    times = len(weights)
    # The last step is held steady and its profit goes on for ever.
    weights[-1] += np.exp(-RHO * data["horizon"]) / RHO

    problem = casadi.Opti()
    v = problem.variable(nodes, times)
    catch = problem.variable(len(shore), times)
    onto_nodes = sparse.csc_matrix((lengths / volumes[shore], (shore, range(len(shore)))), (nodes, len(shore)))
    change = casadi.horzcat(casadi.DM.ones(nodes), v) @ casadi.DM(sparse.csc_matrix(slopes.T))
    problem.subject_to(
        casadi.vec(change + operator @ v + v * (v - BETA) * (v - 1) + casadi.DM(onto_nodes) @ catch) == 0
    )
    problem.subject_to(v[shore, -1] == v[shore, -4])
    problem.subject_to(casadi.vec(catch) >= 0)
    problem.subject_to(casadi.vec(v[shore, :]) >= 0)
    profit = catch - float(data["cost"]) * (catch / v[shore, :] ** ALPHA) ** (1 / (1 - ALPHA))
    value = casadi.DM(lengths).T @ profit @ weights
    problem.minimize(-value)
    problem.set_initial(v, 0.9)
    problem.set_initial(catch, 0.05)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_init": 1e-4}
    problem.solver("ipopt", {"print_time": False, "detect_simple_bounds": True}, options)
    return float(problem.solve().value(value))


if __name__ == "__main__":
    # IPOPT is loaded on demand, and that is no part of a solve.
    casadi.load_nlpsol("ipopt")
    start = time.perf_counter()
    print(json.dumps({"value": solve(sys.argv[1]), "seconds": time.perf_counter() - start}))
