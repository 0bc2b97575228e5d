"""A branch and its side branches, followed to their ends with checkpoints on the way."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fe_harvest.numerics import journal
from fe_harvest.numerics.bifurcation import side_branches, special_points
from fe_harvest.numerics.continuation import Branch, Point, Tracer


@dataclass
class Atlas:
    """`nodes` says where the unknowns lie; without it nothing is checkpointed."""

    tracer: Tracer
    nodes: journal.Nodes | None = None
    between: Callable[[Tracer, Point, Point], list[Point]] = special_points
    most_points: int = 500

    def complete(self, name: str, begin: Callable[[], Branch]) -> Branch:
        nodes = self.nodes
        saved = journal.recall(name, nodes) if nodes else None
        branch = _restored(*saved) if saved else begin()
        for point in self.tracer.follow(branch, self.between, self.most_points):
            at = self.tracer.parameter(point.state)
            journal.say(f"{name}: point {len(branch.points)} at {at:.6g}", routine=True)
            if nodes:
                journal.hold(name, nodes, lambda: _stored(branch, nodes.halo.owned))
        return branch

    def sides(self, parent: Branch) -> list[tuple[Point, Branch]]:
        """Each side branch, with the point at which it leaves `parent`."""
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


def _stored(branch: Branch, owned: int) -> journal.State:
    points = [
        [p.state[-1], p.tangent[-1], p.index, p.critical.real, p.critical.imag, p.kind, p.multiplicity]
        for p in branch.points
    ]
    block = len(branch.points[0].x) // max(owned, 1)
    columns = [v[:-1].reshape(owned, block) for p in branch.points for v in (p.state, p.tangent)]
    return {"points": points, "step": branch.step, "ended": branch.ended}, np.stack(columns, -1)


def _restored(facts: dict, values: np.ndarray) -> Branch:
    points = [
        Point(
            np.append(values[..., 2 * i].ravel(), level),
            np.append(values[..., 2 * i + 1].ravel(), slope),
            index,
            complex(real, imaginary),
            kind,
            multiplicity,
        )
        for i, (level, slope, index, real, imaginary, kind, multiplicity) in enumerate(facts["points"])
    ]
    return Branch(points, facts["step"], facts["ended"])
