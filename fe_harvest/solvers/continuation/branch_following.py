"""A branch and its side branches, followed to their ends with checkpoints on the way."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from fe_harvest.errors import SolverError
from fe_harvest.numerics.parallel import Array
from fe_harvest.runtime import journal
from fe_harvest.solvers.continuation.arclength import Branch, Point, Tracer
from fe_harvest.solvers.continuation.bifurcation import side_branches, special_points


class Rows(Protocol):
    """A linear map between a problem's unknowns and an array with a row for each owned node."""

    def to_rows(self, x: Array) -> Array: ...
    def from_rows(self, rows: Array) -> Array: ...


@dataclass
class BranchFollower:
    """`nodes` and `rows` say where the unknowns lie; without them nothing is checkpointed."""

    tracer: Tracer
    nodes: journal.Nodes | None = None
    rows: Rows | None = None
    most_points: int = 500

    def complete(self, name: str, begin: Callable[[], Branch]) -> Branch:
        nodes = self.nodes
        rows = self.rows
        saved = journal.checkpoint(name, of_any_format=True) if nodes else None
        if saved and nodes and rows:
            branch = _restored(saved.facts, saved.rows(nodes), rows)
            if saved.is_seed:
                branch = self._retraced(branch, begin())
        else:
            branch = begin()
        for point in self.tracer.follow(branch, special_points, self.most_points):
            at = self.tracer.parameter(point.state)
            journal.say(f"{name}: point {len(branch.points)} at {at:.6g}", routine=True)
            if nodes and rows:
                journal.hold(name, nodes, lambda: _stored(branch, rows))
        return branch

    def _retraced(self, seed: Branch, branch: Branch) -> Branch:
        """Extend a branch that has just begun through the points of a seed, as far as they can be solved again."""
        tracer = self.tracer
        with suppress(SolverError):
            for old in (point for point in seed.points[1:] if not point.kind):
                if old.state[-1] in (0.0, 1.0):
                    state = tracer.land(old.state, float(old.state[-1]))
                else:
                    state, _ = tracer.correct(old.state, old.tangent)
                point = tracer.examine(state, old.tangent)
                branch.points += [*special_points(tracer, branch.points[-1], point), point]
            branch.step = seed.step
            branch.ended = seed.ended
        return branch

    def sides(self, parent: Branch) -> list[tuple[Point, Branch]]:
        """Return each side branch, with the point at which it leaves `parent`."""
        found: list[tuple[Point, Branch]] = []
        for point in (point for point in parent.points if point.kind == "branch"):
            for start in side_branches(self.tracer, parent, point):
                if not any(self._lies_on(start.points[0], known) for _, known in found):
                    side = self.complete(f"branch-{len(found) + 1}", lambda s=start: s)  # type: ignore[misc]
                    found.append((point, side))
        return found

    def _lies_on(self, point: Point, branch: Branch) -> bool:
        distances = (self.tracer.distance(point.state, *ends) for ends in pairwise(branch.points))
        return min(distances, default=1.0) < 1e-3


def _stored(branch: Branch, rows: Rows) -> journal.Snapshot:
    points = [
        [
            p.state[-1],
            p.tangent[-1],
            p.index,
            p.critical.real,
            p.critical.imag,
            p.kind,
            p.multiplicity,
            p.limit,
            p.binds,
        ]
        for p in branch.points
    ]
    columns = [rows.to_rows(v[:-1]) for p in branch.points for v in (p.state, p.tangent)]
    return {"points": points, "step": branch.step, "ended": branch.ended}, np.stack(columns, -1)


def _restored(facts: dict, values: Array, rows: Rows) -> Branch:
    points = [
        Point(
            np.append(rows.from_rows(values[..., 2 * i]), level),
            np.append(rows.from_rows(values[..., 2 * i + 1]), slope),
            index,
            complex(real, imaginary),
            *marks,
        )
        for i, (level, slope, index, real, imaginary, *marks) in enumerate(facts["points"])
    ]
    return Branch(points, facts["step"], facts["ended"])
