"""The verbs. Each takes a case, a case file or an example's name, and the keywords of `RunOptions`."""

from collections.abc import Mapping, Sequence
from typing import Unpack

from fe_harvest.analyses.rules.request import Request
from fe_harvest.api.arguments import EarlierRun, given, opened, require_family, require_number, require_run_for, saved
from fe_harvest.api.families import AgeFamily, Choices, CohortFamily, Controls, SpatialFamily, family_of
from fe_harvest.api.fitting import fit_outcome, todays_stock
from fe_harvest.api.optimising import Range, at_best_parameters
from fe_harvest.api.result import Result
from fe_harvest.api.rules import require_chance, rule_outcome
from fe_harvest.api.running import CaseLike, RunOptions, as_case, run
from fe_harvest.api.varying import as_parameter, as_second, require_effect
from fe_harvest.case.case import Case
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Comm
from fe_harvest.problem.outcome import Outcome, Saved
from fe_harvest.runtime import journal

__all__ = ["branch", "compete", "fit", "mesh", "periodic", "simulate", "skiba", "solve", "steady", "tune"]


def solve(
    case: CaseLike,
    *,
    tolerance: float | None = None,
    search: bool = False,
    quick: bool = False,
    optimise: Range | Sequence[Range] | None = None,
    start: EarlierRun | None = None,
    state: int | None = None,
    seed: EarlierRun | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Return the optimal policy from the initial stock.

    Args:
        case: A `Case`, a case file or an example's name.
        tolerance: Refine until the error estimate is below this share of the value. Not for cohorts.
        search: Search thoroughly: for steady states to head for, or in an age model from every simple policy.
        quick: Take the first local optimum, without rivals, checks, comparison or error estimate.
        optimise: `(name, low, high)`, or a list of such: choose these parameters too, for the highest value.
        start: A result or run folder that gives the initial stock.
        state: Which state or point of `start`, or else of `seed`, from 0.
        seed: A result or run folder that gives the first guess. It may be on any mesh.
        **options: Where and how the run is kept: see `RunOptions`.
    """
    case = as_case(case, options)
    require_number("tolerance", tolerance, positive=True)
    require_family(case, "solve", "spatial", "age", start=start, seed=seed, tolerance=tolerance)
    require_family(case, "solve", "spatial", "age", search=search)
    require_run_for(state, start, seed)
    if quick and (search or tolerance):
        raise InputError("a `quick` run makes no search and no error estimate, so it takes no `--all` and no tolerance")

    def work(comm: Comm) -> Outcome:
        stock = _stock(start, case, comm, state)
        choices = Choices(tolerance, search, quick, start=stock, seed=saved(seed, case, comm, None if start else state))
        return at_best_parameters(case, comm, optimise, lambda at: family_of(at, comm).solve(choices), choices)

    arguments = given(tolerance=tolerance, search=search, quick=quick, optimise=optimise) | {
        "start": start,
        "state": state,
        "seed": seed,
    }
    return run("solve", case, arguments, work, options)


def steady(
    case: CaseLike,
    *,
    search: bool = False,
    optimise: Range | Sequence[Range] | None = None,
    seed: EarlierRun | None = None,
    state: int | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Return the best optimal steady state found, or with seasons the best yearly cycle.

    Args:
        case: A `Case`, a case file or an example's name.
        search: Look for the other steady states of a spatial model too. For an age model with a discount, solve it
            again for its sensitivities.
        optimise: `(name, low, high)`, or a list of such: choose these too, for the highest steady profit.
        seed: A result or run folder that gives the first guess. Spatial models only.
        state: Which state or point of `seed`, from 0.
        **options: Where and how the run is kept: see `RunOptions`.
    """
    case = as_case(case, options)
    require_family(case, "steady", "spatial", seed=seed)
    require_family(case, "steady", "spatial", "age", search=search)
    require_run_for(state, seed)

    def work(comm: Comm) -> Outcome:
        choices = Choices(search=search, seed=saved(seed, case, comm, state))
        return at_best_parameters(case, comm, optimise, lambda at: family_of(at, comm).steady(choices))

    arguments = given(search=search) | {"optimise": optimise, "seed": seed, "state": state}
    return run("steady", case, arguments, work, options)


def compete(
    case: CaseLike,
    *,
    open_access: bool = False,
    tolerance: float | None = None,
    start: EarlierRun | None = None,
    state: int | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Return the open-loop Nash equilibrium of a case's players, beside a sole owner's optimum.

    Args:
        case: A `Case`, a case file or an example's name.
        open_access: Let effort enter until it earns nothing instead. This needs no players.
        tolerance: Refine until the error estimate is below this share of the value. Spatial models only.
        start: A result or run folder that gives the initial stock. Not for cohorts.
        state: Which state or point of `start`, from 0.
        **options: Where and how the run is kept: see `RunOptions`.
    """
    case = as_case(case, options)
    require_family(case, "compete", "spatial", tolerance=tolerance)
    require_family(case, "compete", "spatial", "age", start=start)
    require_number("tolerance", tolerance, positive=True)
    require_run_for(state, start)

    def work(comm: Comm) -> Outcome:
        return family_of(case, comm).compete(open_access, Choices(tolerance, start=_stock(start, case, comm, state)))

    arguments = given(open_access=open_access, tolerance=tolerance) | {"start": start, "state": state}
    return run("compete", case, arguments, work, options)


def branch(
    case: CaseLike,
    parameter: str,
    to: float,
    *,
    switch: bool = False,
    compete: bool = False,
    open_access: bool = False,
    second: str | None = None,
    second_to: float | None = None,
    seed: EarlierRun | None = None,
    state: int | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Return the optimal steady states or cycles as a parameter moves, and where they tip or branch.

    Args:
        case: A `Case`, a case file or an example's name.
        parameter: A parameter's name, or a dotted key that holds one number.
        to: The value that it moves towards, from that in the case.
        switch: In a spatial model, follow the side branches too, and the cycles from each Hopf point. In an age model,
            seek Hopf points even if it has a water, or its efforts vary by age.
        compete: Follow the players' Nash equilibrium instead of the optimum.
        open_access: Follow the rest point of free entry instead.
        second: Follow each fold, branch point and Hopf point in this parameter too.
        second_to: The value that it moves towards.
        seed: A result or run folder that gives the first guess. Spatial models only.
        state: Which state or point of `seed`, from 0.
        **options: Where and how the run is kept: see `RunOptions`.
    """
    case = as_case(case, options)
    require_number("to", to)
    require_family(case, "branch", "spatial", seed=seed)
    require_family(case, "branch", "spatial", "age", switch=switch)
    unused = given(switch=switch and case._checked.model == "spatial", seed=seed)
    if (compete or open_access) and unused:
        raise InputError(f"'{next(iter(unused))}' is for branches of optima, and not for those of an equilibrium")
    require_run_for(state, seed)
    varied, name, begin = as_parameter(case, parameter)
    if to == begin:
        raise InputError(f"{parameter} is {begin:g} already: the branch needs another end")
    varied, other = as_second(varied, name, second, second_to)

    def work(comm: Comm) -> Outcome:
        # The end must be a valid case too.
        family_of(varied.set({name: float(to)}), comm)
        family = family_of(varied, comm)
        require_effect(family.terms, name, parameter)
        if other:
            family_of(varied.set({other.name: other.end}), comm)
            require_effect(family.terms, other.name, str(second))
        if compete or open_access:
            outcome = family.equilibrium_branch(name, float(to), open_access, Choices(switch=switch, second=other))
        else:
            choices = Choices(switch=switch, seed=saved(seed, case, comm, state), second=other)
            outcome = family.branch(name, float(to), choices)
        outcome.summary |= {"parameter": parameter, "to": to} | given(second=second, second_to=second_to)
        if other and not outcome.summary.setdefault("curves", []):
            journal.note(f"No fold, branch point or Hopf point was found, so there is no curve to follow in {second}.")
        return outcome

    arguments = given(switch=switch, compete=compete, open_access=open_access, second=second, second_to=second_to)
    arguments |= {"parameter": parameter, "to": to, "seed": seed, "state": state}
    return run("branch", case, arguments, work, options)


def periodic(
    case: CaseLike,
    *,
    period: float | None = None,
    max_period: float | None = None,
    parameter: str | None = None,
    to: float | None = None,
    optimise: Range | Sequence[Range] | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Compare constant with periodic fishing, for age models and cohorts.

    Args:
        case: A `Case`, a case file or an example's name.
        period: Test and optimise this one period.
        max_period: Try periods up to this; by default up to the greatest age.
        parameter: Find where pulses overtake constant effort as this varies. Cohorts only.
        to: The other end of that parameter's range.
        optimise: `(name, low, high)`, or a list of such: choose these too, for the highest steady profit.
        **options: Where and how the run is kept: see `RunOptions`.
    """
    case = as_case(case, options)
    require_family(case, "periodic", "age", "cohort")
    require_family(case, "periodic", "cohort", parameter=parameter, to=to)
    require_number("period", period, positive=True)
    require_number("max_period", max_period, positive=True)
    require_number("to", to)
    if (parameter is None) != (to is None) or (period and max_period):
        raise InputError("give `parameter` and `to` together, and at most one of `period` and `max_period`")

    def against_constant(at: Case, comm: Comm) -> Outcome:
        if parameter is None or to is None:
            family = CohortFamily(at) if at._checked.model == "cohort" else AgeFamily(at, comm)
            return family.periodic(period, max_period)
        varied, name, begin = as_parameter(at, parameter)
        outcome = CohortFamily(varied).periodic(period, max_period, (name, begin, to))
        outcome.summary["parameter"] = parameter
        return outcome

    def work(comm: Comm) -> Outcome:
        return at_best_parameters(case, comm, optimise, lambda at: against_constant(at, comm))

    arguments = {"period": period, "max_period": max_period, "parameter": parameter, "to": to, "optimise": optimise}
    return run("periodic", case, arguments, work, options)


def simulate(
    case: CaseLike,
    controls: Controls | None = None,
    *,
    policy: EarlierRun | None = None,
    start: EarlierRun | None = None,
    state: int | None = None,
    replicates: int | None = None,
    random_seed: int | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Return the stock and its value under a given policy, or under the case's harvest rule.

    Args:
        case: A `Case`, a case file or an example's name.
        controls: A number, formula or function for each control. For cohorts also a list that repeats.
        policy: A result or run folder whose efforts are replayed, for the controls that `controls` leaves out.
        start: A result or run folder that gives the initial stock. Not for cohorts.
        state: Which state or point of `start`, or else of `policy`, from 0.
        replicates: Draw the noise and the uncertain parameters so many times, and give means and risks.
        random_seed: Draw other futures; by default 0.
        **options: Where and how the run is kept: see `RunOptions`.
    """
    case = as_case(case, options)
    formulas = dict(controls or {})
    require_family(case, "simulate", "spatial", "age", start=start, state=state)
    require_run_for(state, start, policy)
    require_chance(replicates, random_seed)
    follows_rule = policy is None and bool(set(case._checked.rule) - set(formulas))
    if not formulas and policy is None and not follows_rule:
        raise InputError("`simulate` needs a policy: give --control NAME=FORMULA, or --policy RUN, or a table [rule]")
    is_batched = follows_rule or replicates or any(isinstance(each, Mapping) for each in formulas.values())
    if is_batched and policy is not None:
        raise InputError(
            "`policy` replays one plan, without replicates or given totals. State it as a formula for those"
        )
    if random_seed is not None and not replicates:
        raise InputError("`random_seed` needs `replicates`")

    def work(comm: Comm) -> Outcome:
        stock = _stock(start, case, comm, state)
        if is_batched:
            return rule_outcome(case, comm, Request(formulas, replicates, random_seed or 0, stock, is_tuning=False))
        family = family_of(case, comm)
        replayed = None if policy is None else opened(policy, case, comm)
        return family.simulate(formulas, Choices(start=stock, policy=replayed, policy_state=None if start else state))

    arguments = {"controls": formulas, "policy": policy, "start": start, "state": state}
    return run("simulate", case, arguments | given(replicates=replicates, random_seed=random_seed), work, options)


def tune(
    case: CaseLike,
    *,
    replicates: int | None = None,
    random_seed: int | None = None,
    start: EarlierRun | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Return the harvest rule with the highest mean value within the allowed risks.

    Args:
        case: A `Case`, a case file or an example's name. It needs [rule], and [tune] unless the rule has a free shape.
        replicates: Search on so many futures, and report on as many others; by default 500, or 20 in a water.
        random_seed: Draw other futures; by default 0.
        start: A result or run folder that gives the initial stock. Not for cohorts.
        **options: Where and how the run is kept: see `RunOptions`.
    """
    case = as_case(case, options)
    require_family(case, "tune", "spatial", "age", start=start)
    require_chance(replicates, random_seed)

    def work(comm: Comm) -> Outcome:
        stock = _stock(start, case, comm, None)
        return rule_outcome(case, comm, Request({}, replicates, random_seed or 0, stock, is_tuning=True))

    return run("tune", case, given(replicates=replicates, random_seed=random_seed) | {"start": start}, work, options)


def skiba(
    case: CaseLike,
    parameter: str,
    to: float,
    *,
    second: str | None = None,
    second_to: float | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Return the initial stock of a spatial model from which the paths to two steady states are worth the same.

    Args:
        case: A `Case`, a case file or an example's name.
        parameter: A parameter or dotted key that changes the initial stock, and nothing else.
        to: The other end of its range, which starts at its value in the case.
        second: Follow the tie as this parameter of the initial stock moves too.
        second_to: The value that it moves towards.
        **options: Where and how the run is kept: see `RunOptions`.
    """
    case = as_case(case, options)
    require_family(case, "skiba", "spatial")
    require_number("to", to)
    varied, name, begin = as_parameter(case, parameter)
    varied, other = as_second(varied, name, second, second_to)

    def work(comm: Comm) -> Outcome:
        outcome = SpatialFamily(varied, comm).skiba(name, min(begin, float(to)), max(begin, float(to)), other)
        outcome.summary |= {"parameter": parameter} | given(second=second)
        return outcome

    return run(
        "skiba", case, {"parameter": parameter, "to": to} | given(second=second, second_to=second_to), work, options
    )


def fit(case: CaseLike, **options: Unpack[RunOptions]) -> Result:
    """Return the parameters under which a case's observations are most likely, with their uncertainty.

    Args:
        case: A `Case`, a case file or an example's name. It needs [estimate], and [history] with [observations], or
            for cohorts an assessment and a recruitment formula.
        **options: Where and how the run is kept: see `RunOptions`.
    """
    if options.get("fit") is not None:
        raise InputError("`fit` starts from the case's own [parameters], and not from another fit")
    case = as_case(case)
    return run("fit", case, {}, lambda comm: fit_outcome(case, comm), options)


def mesh(case: CaseLike, **options: Unpack[RunOptions]) -> Result:
    """Return the mesh that the other verbs would end on, and its measures.

    Args:
        case: A `Case`, a case file or an example's name. It must have a domain.
        **options: Where and how the run is kept: see `RunOptions`.
    """
    case = as_case(case, options)
    require_family(case, "mesh", "spatial", "age")

    def work(comm: Comm) -> Outcome:
        from fe_harvest.geometry.describe import describe_mesh

        family = SpatialFamily(case, comm) if case._checked.model == "spatial" else AgeFamily(case, comm)
        hierarchy = family.meshes()
        return describe_mesh(hierarchy.space(hierarchy.top))

    return run("mesh", case, {}, work, options)


def _stock(start: EarlierRun | None, case: Case, comm: Comm, state: int | None) -> Saved | None:
    """Return the initial stock of an earlier run, or else of the case's fit."""
    return saved(todays_stock(case), case, comm, None) if start is None else saved(start, case, comm, state)
