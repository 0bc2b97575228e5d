"""Judging an answer to any case: by an oracle where there is one, and by tests that need none."""

import copy
from typing import NamedTuple

import numpy as np

import fe_harvest as fh

from . import Estimate, general_programming

#: The share of the value by which a simulation, or a grid that no estimate covers, may err.
SLACK = 5e-4
#: The share of the money in play below which values do not differ.
NOTHING = 1e-5
OTHER_UNITS = {"K": 3700.0, "P": 0.021, "q": 0.004}
LENGTH = 3.0


class Verdict(NamedTuple):
    answer: Estimate
    #: What shows the answer to be wrong.
    faults: list[str]
    #: The tests that were made, and a variant that was not solved.
    tests: list[str]
    unsolved: str = ""
    #: Whether the answer to the case or its variant opens with a check that failed.
    warns: bool = False


def answer_to(verb, case):
    summary = getattr(fh, verb)(fh.Case(**case)).summary
    if verb == "compete":
        assert summary["rent_lost"] > -summary["error_estimate"] - summary["together"]["error_estimate"] - 1e-6
    warns = any(check["holds"] is False for check in summary.get("checks", []))
    return Estimate(float(summary["value"]), float(summary["error_estimate"])), warns


def variant(model, relation):
    """Another case, and how many times as much it must be worth."""
    case = copy.deepcopy(model.case)
    if relation == "units":
        case["parameters"] |= OTHER_UNITS | {"s": 1 / 12 if case["model"] == "spatial" else 1.0}
        return case, OTHER_UNITS["P"]
    if relation == "looser":
        case["parameters"]["room"] = 1.3
        return case, 1.0
    case["parameters"]["L"] = LENGTH
    case["domain"] = {"interval": [0, LENGTH], "size": LENGTH / 4, "degree": 1}
    for species in case["species"].values():
        species["diffusion"] = 20
    return case, LENGTH


def judged(model, seed):
    answer, warns = answer_to(model.verb, model.case)
    slack = answer.error + SLACK * abs(answer.value) + NOTHING * model.worth
    faults = []
    tests = []
    if oracle := general_programming.optimum(model.case) if model.verb == "solve" else None:
        tests.append("oracle")
        if abs(oracle.value - answer.value) > oracle.error + slack:
            faults.append(f"dynamic programming gives {oracle.value:.7g} ± {oracle.error:.1e}")
    for policy in model.policies:
        run = fh.simulate(fh.Case(**model.case), controls=policy)
        is_admissible = not any("breaks" in note or "below limits" in note for note in run.summary["notes"])
        if is_admissible and _keeps_floor(model.case, run) and run.value > answer.value + slack:
            faults.append(f"the policy {policy} earns {run.value:.7g}")

    relation = model.relations[seed % len(model.relations)]
    case, factor = variant(model, relation)
    try:
        other, other_warns = answer_to(model.verb, case)
    except fh.SolverError as error:
        return Verdict(answer, faults, tests, f"{relation}: {error}")
    gain = other.value / factor - answer.value
    allowed = slack + other.error / factor
    # A coast can pulse out of step from place to place, which a limit on its total allows and a pond's does not.
    may_gain = relation == "looser" or (relation == "uniform" and "limit" in model.features)
    if gain < -allowed or (gain > allowed and not may_gain):
        faults.append(f"{relation}: {other.value / factor:.7g} ± {other.error / factor:.1e}")
    return Verdict(answer, faults, [*tests, relation], "", warns or other_warns)


def _keeps_floor(case, run):
    """A simulation cuts a harvest at a floor only roughly, so a policy that reaches one is left out."""
    floor = case.get("species", {}).get("v", {}).get("min")
    if floor is None:
        return True
    points = np.linspace(0, case["parameters"]["L"], 17)[:, None] if "domain" in case else None
    return run.sample("stock_v", points).min() > 1.01 * float(floor.split()[0])
