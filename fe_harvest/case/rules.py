"""From a case's [rule], [noise], [uncertain] and [tune] to what replicates follow."""

from collections.abc import Mapping

import numpy as np

from fe_harvest.analyses.fitting.problem import Prior
from fe_harvest.analyses.policies import LAST, FreeShape, Policy, formulas_of
from fe_harvest.analyses.rules.problem import Chance, FittedScatter, RuleProblem
from fe_harvest.analyses.rules.request import Request
from fe_harvest.case.case import Case
from fe_harvest.case.fitting import scatter
from fe_harvest.case.policies import PolicyReader, read_noises, require_variable
from fe_harvest.case.scope import Scope
from fe_harvest.errors import InputError, suggestion
from fe_harvest.numerics.kernel import Expr, names_in
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.dynamics import Simulator
from fe_harvest.runtime import journal

#: The risk that `tune` allows if a limit states none, as ICES does.
_USUAL_RISK = 0.05
#: The replicates of `tune` without a water, and in one.
_TUNING_REPLICATES = (500, 20)


def rule_problem(
    case: Case, scope: Scope, simulator: Simulator, first_year: float | None, request: Request
) -> RuleProblem:
    checked = case._checked
    reader = PolicyReader(scope, simulator)
    rules = {name: each for name, each in checked.rule.items() if name not in request.controls}
    if rules and not (simulator.has_seasons or simulator.is_yearly):
        raise InputError(
            "a [rule] is set once in each period, and the case has no `period`. For years, give period = 1"
        )
    policies = reader.read("rule", rules, True, request.controls)
    formulas = [formula for each in policies.values() for formula in formulas_of(each)]
    has_shapes = any(isinstance(each, FreeShape) for each in policies.values())
    if has_shapes and not request.is_tuning:
        raise InputError("a rule of free shape has no efforts yet: `tune` finds them")
    ranges = _ranges(case, scope, simulator, formulas, has_shapes) if request.is_tuning else {}
    chance = Chance(seed=request.seed)
    if request.replicates or request.is_tuning:
        chance = _chance(case, scope, simulator, formulas, request.seed, set(ranges))
    if chance.is_certain and (request.replicates or request.is_tuning):
        journal.note("Nothing is left to chance: the case uses no [noise], no [uncertain] and no fit.")
    if getattr(checked.limits, "max_catch_change", None) is not None:
        journal.note("limits.max_catch_change does not bind a rule. Write it into the rule, with last_catch.")
    replicates = request.replicates or _TUNING_REPLICATES[simulator.has_space]
    return RuleProblem(
        policies,
        set(policies) - set(request.controls) if rules else set(),
        reader.live,
        chance,
        1 if chance.is_certain else replicates,
        _allowed(case, simulator, request.is_tuning, chance.is_certain),
        _first_values(case, scope, simulator, policies),
        first_year,
        request.start,
        ranges,
    )


def _ranges(
    case: Case, scope: Scope, simulator: Simulator, formulas: list[Expr], has_shapes: bool
) -> dict[str, tuple[float, float]]:
    stated = case._checked.tune
    if not case._checked.rule or not (stated or has_shapes):
        raise InputError(
            "`tune` needs a [rule], and under [tune] its parameters as NAME = [low, high]; "
            'or a rule { sees = "formula" }'
        )
    require_variable(simulator, stated, "tune")
    used = names_in(*formulas, *(term for key, term in simulator.terms.items() if not key.startswith("limits.")))
    ranges = {}
    for name, ends in stated.items():
        low, high = (scope.number(f"tune.{name}", each) for each in ends)
        if not low < high:
            raise InputError(f"tune.{name} must be a range from a smaller number to a larger one")
        if name not in used or name in {*case._checked.uncertain, *case._checked.noise}:
            raise InputError(
                f"tune.{name} must be a parameter that the rule or the model uses, and is not left to chance"
            )
        ranges[name] = (low, high)
    return ranges


def _chance(case: Case, scope: Scope, simulator: Simulator, formulas: list[Expr], seed: int, tuned: set[str]) -> Chance:
    noises = read_noises(case, scope, simulator, [*simulator.terms.values(), *formulas])
    for name in sorted(tuned & names_in(*(part for each in noises for part in (each.sd, each.autocorrelation)))):
        raise InputError(f"tune.{name}: a noise depends on it, and all rules must meet the same years")
    require_variable(simulator, case._checked.uncertain, "uncertain")
    uncertain: dict[str, Prior | Array] = {}
    for name, spec in case._checked.uncertain.items():
        key = f"uncertain.{name}"
        if spec.values is None:
            uncertain[name] = scatter(scope, key, spec, scope.parameters[name])
        elif spec.sd is None and spec.cv is None:
            uncertain[name] = np.array([scope.number(f"{key}.values", each) for each in spec.values])
        else:
            raise InputError(f"{key} needs one of `sd`, `cv` and `values`")
    chance = Chance(noises, uncertain, _fitted(case, simulator, tuned), seed)
    if known := sorted(chance.parameters & names_in(*formulas)):
        journal.note(f"The rule uses {', '.join(known)} as drawn in each replicate, which a manager would not know.")
    return chance


def _fitted(case: Case, simulator: Simulator, tuned: set[str]) -> FittedScatter | None:
    if case._fit is None:
        return None
    summary = case._fit.summary
    stated = summary["covariance"]
    names = stated["parameters"]
    kept = [i for i, name in enumerate(names) if name not in tuned]
    require_variable(simulator, [names[i] for i in kept], "estimate")
    species = stated["species"] if "until" in summary else []
    rows = [*kept, *(len(names) + i for i in range(len(species)))]
    by_parameter = ([stated[key][i] for i in kept] for key in ("parameters", "is_logarithm", "ranges"))
    covariance = np.array(stated["matrix"], dtype=float)[np.ix_(rows, rows)]
    return FittedScatter(next(by_parameter), next(by_parameter), next(by_parameter), species, covariance)


def _allowed(case: Case, simulator: Simulator, is_tuning: bool, is_certain: bool) -> dict[str, float]:
    stated = dict(case._checked.limits)
    allowed = {}
    for name in dict.fromkeys(each.name for each in simulator.limits):
        if (risk := getattr(stated.get(name), "risk", None)) is not None:
            allowed[name] = risk
        elif is_tuning:
            allowed[name] = 0.0 if is_certain else _USUAL_RISK
            journal.note(f"limits.{name} states no `risk`, so {allowed[name]:.0%} of the periods may start beyond it.")
    return allowed


def _first_values(case: Case, scope: Scope, simulator: Simulator, policies: Mapping[str, Policy]) -> dict[str, float]:
    vocabulary = simulator.vocabulary
    stated = dict(case._checked.last)
    if (catch := getattr(case._checked.limits, "last_catch", None)) is not None:
        stated.setdefault("catch", catch)
    names = sorted(name for name in (*vocabulary.whole, *vocabulary.controls) if not name.startswith("@"))
    for name in (name for name in case._checked.last if name not in names):
        raise InputError(f"last.{name}: the case has no such control or total. {suggestion(name, names)}")
    used = names_in(*(formula for each in policies.values() for formula in formulas_of(each)))
    for name in (name for name in names if LAST + name in used and name in vocabulary.flows and name not in stated):
        raise InputError(f"the rule uses last_{name}: give its value before the first period as {name} under [last]")
    return {LAST + name: scope.number(f"last.{name}", term) for name, term in stated.items()}
