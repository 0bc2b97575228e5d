"""The verb `simulate`: formulas, or an earlier run's efforts, as a policy."""

from collections.abc import Mapping

import numpy as np

from fe_harvest.families.spatial.discrete.control_rules import Given
from fe_harvest.families.spatial.discrete.local_terms import LocalTerms
from fe_harvest.families.spatial.discrete.meshes import PATH_BYTES, Meshes
from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.equations.formulation import Formulation
from fe_harvest.families.spatial.simulation.adaptive import StepControl, simulated
from fe_harvest.families.spatial.solutions import describe, saved
from fe_harvest.families.spatial.solutions.limits import slacks
from fe_harvest.model.fishery import Model
from fe_harvest.numerics.kernel import Expr, evaluate
from fe_harvest.numerics.parallel import Array, Comm, anywhere
from fe_harvest.problem import closure as closures
from fe_harvest.problem.discretisation import LIMIT_GRACE
from fe_harvest.problem.outcome import Outcome, Saved
from fe_harvest.runtime import journal

#: The most frames of the fields that are kept.
_FRAMES = 100
#: A policy that changes by less than this share was not cut.
_UNCUT = 1e-9


def simulate(
    model: Model, comm: Comm, formulas: Mapping[str, Expr], policy: Saved | None = None, start: Saved | None = None
) -> Outcome:
    space = Meshes(model, comm, PATH_BYTES).finest(nodal=bool(policy and policy.facts.get("nodal")))
    plain = DiscreteProblem(model, space, "given")
    lowered = Formulation(model, space.dimension, space.degree, "given", plain.magnitudes.exhaustible, formulas)
    problem = DiscreteProblem(model, space, lowered, like=plain)
    names = [control.name for control in model.controls if control.name not in formulas]
    replayed = {name: policy.at(f"effort_{name}", space.x, space.comm)[:, 0] for name in names} if policy else {}

    def rule_at(terms: LocalTerms, times: Array) -> Given:
        efforts = [name for name in terms.hamiltonian.efforts if name in replayed]
        return Given(
            terms, {n: saved.in_time(policy, terms.points.gather(replayed[n]), times) for n in efforts if policy}
        )

    def rules(times: Array) -> list[Given]:
        return [rule_at(terms, times) for terms in problem.parts.values()]

    stock = saved.stock(start, problem) if start else problem.initial
    now = closures.at_rest(0.0)
    for rule, values in problem.evaluated(rules(now.times), problem.starting_from(stock)[..., None], now):
        for name in rule.terms.hamiltonian.efforts:
            model.check(problem.comm, values, f"the policy for {name}")
    switches = saved.edges(policy) if policy and "edges" in policy.facts else None
    run = simulated(problem, rules, stock, StepControl(), switches)
    times = closures.instants(run.times, model.period)
    unknowns = run.unknowns
    _note_cuts(problem, rules(run.times), unknowns, times, formulas)
    if not problem.is_physical(unknowns):
        journal.note("The policy takes more than there is: the stock becomes negative.")
    for key, slack in slacks(model, *run.stage_accounts()).items():
        if slack < -LIMIT_GRACE:
            journal.note(f"This policy breaks {key}. Only `solve` and `steady` keep to the limits.")
    table = {"time": run.times, **problem.accounts(unknowns, times, rules(run.times))}
    shown = np.unique(np.linspace(0, len(run.times) - 1, _FRAMES).astype(int))
    frames = closures.instants(run.times[shown], model.period)
    values = describe.nodal_values(problem, unknowns[..., shown], frames, lambda terms: rule_at(terms, frames.times))
    summary = {"value": run.value, "time_steps": len(run.times) - 1, "mesh": space.facts()}
    return Outcome(summary, {"path": table}, {"path": describe.as_fields(problem, frames.times, values, "time")})


def _note_cuts(
    problem: DiscreteProblem, rules: list[Given], unknowns: Array, times: closures.Closure, formulas: Mapping[str, Expr]
) -> None:
    for rule, values in problem.evaluated(rules, unknowns, times):
        h = rule.terms.hamiltonian
        for name, applied, bounds in zip(h.efforts, h.applied(values), rule.terms.bounds(values), strict=True):
            asked = evaluate(formulas[name], values) if name in formulas else values[name]
            allowed = np.clip(asked, *bounds)
            if name in formulas and anywhere(problem.comm, abs(asked - allowed) > _UNCUT * abs(asked)):
                journal.note("The policy went beyond a control's bounds and was held within them.")
            if anywhere(
                problem.comm, abs(allowed - applied) > 0.5 * abs(allowed) + 1e-3 * problem.magnitudes.sizes[name]
            ):
                journal.note(f"{name} asked for more than there was, and was cut where the stock reached its floor.")
