"""The evidence that a path is the optimum, in the words of the summary and the report."""

from typing import TypedDict

import numpy as np

from fe_harvest.families.spatial.guesses.direct_ascent import Referee
from fe_harvest.families.spatial.long_run import LongRun
from fe_harvest.families.spatial.solutions.second_order import is_concave
from fe_harvest.families.spatial.solutions.solution import Solution

#: A replayed policy earns its value if it misses by less than this share.
_REPLAY_TOLERANCE = 2e-3


class Check(TypedDict):
    name: str
    #: None where it could not be decided.
    holds: bool | None
    says: str


def _where(solution: Solution) -> str:
    space = solution.problem.space
    return f" on {space.size} nodes" if space.dimension else ""


def rivals(referee: Referee, own: Solution | None, targets: int, unsettled: int, better: float | None) -> Check:
    """`targets` counts the steady states to which paths were sought, and `unsettled` the close rivals that could not be
    refined. `better` is the value of a rival that won.
    """
    if not referee.tried:
        says = "The coarsest mesh is too large for direct ascent to run by default. Add --all to run it."
        return Check(name="rivals", holds=None, says=says)
    count, failed = len(referee.optima), len(referee.failures)
    says = f"Direct ascent from {len(referee.tried)} first guesses ({', '.join(referee.tried)}) found "
    says += {0: "no optimum", 1: "one optimum"}.get(count, f"{count} local optima")
    says += _where(referee.optima[0]) if count else ""
    says += f"; {len(referee.left_behind)} of the ascents stayed far behind it" if referee.left_behind else ""
    says += f"; {failed} of the ascents failed." if failed and count else "."
    if targets:
        says += f" Paths were sought to {targets} steady state{'s' * (targets > 1)}."
    if better is not None:
        return Check(name="rivals", holds=False, says=f"{says} One earns {better:.6g}, more than this seeded path.")
    if unsettled:
        return Check(name="rivals", holds=False, says=f"{says} A rival of about the same value could not be refined.")
    if count:
        says += " It is this plan." if own and count == 1 else " None earns more than this plan."
    return Check(name="rivals", holds=True if count and not failed else None, says=says)


def second_order(referee: Referee, own: Solution | None) -> Check:
    if own is None or (uphill := referee.uphill_directions(own)) is None:
        return Check(name="second order", holds=None, says="The curvature of the value was not computed for this plan.")
    if uphill:
        says = f"The value curves upwards in {uphill} directions{_where(own)}: a nearby policy may earn more."
    else:
        says = f"The value curves downwards in every direction{_where(own)}, so this is a local maximum."
    return Check(name="second order", holds=not uphill, says=says)


def replay(path: Solution, earned: float, scale: float = 1.0) -> Check:
    """`scale` turns the path's value into the one that is reported."""
    if not np.isfinite(earned):
        return Check(name="replay", holds=None, says="The stock could not be simulated under the policy.")
    says = f"Applied without feedback{_where(path)}, the policy earns {earned * scale:.6g} of {path.value * scale:.6g}."
    return Check(name="replay", holds=abs(earned - path.value) <= _REPLAY_TOLERANCE * path.value_scale, says=says)


def defect(target: LongRun) -> Check:
    says = f"The target has defect {target.defect}"
    says += ": paths from most stocks nearby lead elsewhere." if target.defect else ", so paths nearby lead to it."
    return Check(name="defect", holds=not target.defect, says=says)


def concavity(path: Solution) -> Check:
    if is_concave(path):
        says = "The Hamiltonian is concave at every stock and effort sampled, which makes the optimum global."
        return Check(name="concavity", holds=True, says=says)
    says = "The Hamiltonian is not concave, so the optimum is the best found and is not proved to be global."
    return Check(name="concavity", holds=None, says=says)
