"""A rough optimal feedback, which lets the sweeps see that the controls respond to the stock.

An optimal state lies near a fold of the dynamics under fixed effort, or beyond it. Sweeps through those
dynamics amplify slow modes that the controls in fact damp.
"""

from typing import Any

import numpy as np

from fe_harvest.families.spatial.discrete.pointwise import Pointwise
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.equations.hamiltonian import Entries
from fe_harvest.geometry.spaces.points import multiply
from fe_harvest.numerics.parallel import Array, largest, total

#: Faster modes need less feedback than the slow one that it is made for.
_CAUTION = 0.7
#: Stable and unstable modes closer than this share of the discount cannot be told apart.
_LEAST_GAP = 1e-3


def feedback(problem: DiscreteProblem, transports: list[Any], pointwise: Pointwise, costates: Array) -> Array:
    """Return the matrix P of δ costates ≈ P δ stocks, from the Riccati equation of one mode in space.

    The mode has the shape of the costates, which are large where the stock matters to the catch. In a game P has
    a square block for each player.
    """
    count = problem.count
    space = problem.space
    comm = problem.comm
    mode = space.halo.fill(abs(costates) @ [1 / (largest(comm, abs(price)) or 1.0) for price in costates.T])
    fields = count + costates.shape[1]
    flow = np.zeros((fields, fields))
    for points, entries in pointwise:
        squares = points.gather(mode) ** 2
        for key, entry in entries.items():
            flow[key] += squares @ entry[:, -1]
    flow -= np.diag([mode @ multiply(transport, mode) for transport in transports] * (fields // count))
    flow = total(comm, flow) / (total(comm, mode @ multiply(space.mass, mode)) or 1.0)
    flow[count:] = problem.discount * np.eye(fields)[count:] - flow[count:]
    values, vectors = np.linalg.eig(flow)
    order = np.argsort(values.real)
    if values.real[order[count]] - values.real[order[count - 1]] <= _LEAST_GAP * problem.discount:
        return np.zeros((fields - count, count))
    stable = vectors[:, order[:count]]
    riccati = (stable[count:] @ np.linalg.pinv(stable[:count], rcond=1e-8)).real
    return np.vstack([_damping(block) for block in np.split(riccati, fields // count - 1)])


def _damping(riccati: Array) -> Array:
    """Only the part that damps is safe to apply to every mode."""
    gains, axes = np.linalg.eigh(riccati + riccati.T)
    return np.asarray(axes * np.minimum(_CAUTION * gains / 2, 0) @ axes.T)


def reaction(entries: Entries, gain: Array) -> Entries:
    """Return what feedback adds to the derivatives in the stocks: B P to their rates, −P B P to the costates'.

    B is the derivative of the stocks' rates in the costates.
    """
    count = gain.shape[1]
    added: Entries = {}
    for (i, j), entry in entries.items():
        if i < count <= j:
            for k in np.flatnonzero(gain[j - count]).tolist():
                pull = entry * gain[j - count, k]
                added[i, k] = added.get((i, k), 0.0) + pull
                for row in np.flatnonzero(gain[:, i]).tolist():
                    added[count + row, k] = added.get((count + row, k), 0.0) - gain[row, i] * pull
    return added


def among_costates(entries: Entries, gain: Array) -> Entries:
    """Return the transpose of D + P B, where D is the derivative of the costates' rates in the costates."""
    count = gain.shape[1]
    found: Entries = {(j - count, i - count): entry for (i, j), entry in entries.items() if min(i, j) >= count}
    for (i, j), entry in entries.items():
        for row in np.flatnonzero(gain[:, i]).tolist() if i < count <= j else ():
            found[j - count, row] = found.get((j - count, row), 0.0) + gain[row, i] * entry
    return found
