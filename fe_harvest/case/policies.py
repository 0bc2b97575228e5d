"""Policies and noise as a case states them: for the past, for a harvest rule, or on the command line."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from fe_harvest.analyses.noise import Noise
from fe_harvest.analyses.policies import LAST, FreeShape, GivenTotal, Policy
from fe_harvest.case.case import Case
from fe_harvest.case.schema import PolicySpec, validated_policy
from fe_harvest.case.scope import Scope
from fe_harvest.errors import InputError, suggestion
from fe_harvest.geometry.domain import AXES
from fe_harvest.model.fishery import as_written
from fe_harvest.numerics.kernel import ZERO, Expr, evaluate, names_in
from fe_harvest.numerics.timeline import TIMES
from fe_harvest.problem.dynamics import Simulator
from fe_harvest.runtime import journal

#: Keys that all simulations of a batch share.
_SHARED = ("domain.", "age.max", "age.memory", "period", "horizon", "discount", "max_effort", "spawning_ratios")


class PolicyReader:
    def __init__(self, scope: Scope, simulator: Simulator) -> None:
        self.scope = scope
        self.simulator = simulator
        self.vocabulary = vocabulary = simulator.vocabulary
        self._has_ages = bool(vocabulary.by_age) and not simulator.is_yearly
        self._axes = {*TIMES, *AXES * simulator.has_space, *["@a"] * self._has_ages}

    @property
    def live(self) -> set[str]:
        """The names whose values go on changing within a period, or differ by age, although a rule is held."""
        if self.simulator.is_yearly:
            return set()
        return {"@t", "@a", *(name for name, data in self.scope.measured.items() if data.over_age)}

    def read(
        self, table: str, stated: Mapping[str, Any], is_rule: bool, instead: Mapping[str, Any] | None = None
    ) -> dict[str, Policy]:
        """Return the policy of every control. Those that are given `instead` of the table's are no rules."""
        controls = self.vocabulary.controls
        instead = instead or {}
        for name in (name for name in (*stated, *instead) if name not in controls):
            where = f"{table}: " * (name in stated)
            raise InputError(f"{where}the case has no control '{name}'. {suggestion(name, controls)}")
        policies = {}
        for name in controls:
            if name in instead:
                policies[name] = self._policy(f"the policy for {name}", name, instead[name], False)
                continue
            if name not in stated:
                journal.note(f"No policy was given for {name}, so it is as near to 0 as its bounds allow.")
            policies[name] = self._policy(f"{table}.{name}", name, stated.get(name, 0), is_rule)
        return policies

    def _policy(self, key: str, control: str, stated: Any, is_rule: bool) -> Policy:
        spec = stated if isinstance(stated, PolicySpec) else validated_policy(key, stated)
        kinds = [name for name in ("formula", "total", "sees") if getattr(spec, name) is not None]
        if (
            len(kinds) != 1
            or (spec.total is None) != (spec.equals is None)
            or ("shape" in spec.model_fields_set and not spec.total)
        ):
            raise InputError(
                f'{key} must be a formula, or {{ total = "catch", equals = "formula" }}, or {{ sees = "formula" }}'
            )
        is_local = control in self.vocabulary.by_place
        if spec.sees is not None:
            if not is_rule:
                raise InputError(f"{key}: a rule of free shape is for `tune`, under [rule]")
            return FreeShape(self._formula(f"{key}.sees", spec.sees, is_rule, is_one_number=True))
        if spec.total is None:
            return self._formula(key, spec.formula, is_rule, is_local=is_local)
        flows = sorted(name for name in self.vocabulary.flows & self.vocabulary.whole if not name.startswith("@"))
        if spec.total not in flows:
            raise InputError(
                f"{key}.total: '{spec.total}' is no total that the efforts add to. {suggestion(spec.total, flows)}"
            )
        equals = self._formula(f"{key}.equals", spec.equals, True, is_one_number=True, looks_back=is_rule)
        return GivenTotal(spec.total, equals, self._formula(f"{key}.shape", spec.shape, is_rule, is_local=is_local))

    def _formula(
        self,
        key: str,
        term: Any,
        is_held: bool,
        is_one_number: bool = False,
        is_local: bool = False,
        looks_back: bool = True,
    ) -> Expr:
        vocabulary = self.vocabulary
        allowed = set(TIMES) if is_one_number else self._axes - (set() if is_local else set(AXES))
        # Only a spatial model's policy can follow the stock from moment to moment.
        if is_held or not (self._has_ages or self.simulator.is_yearly):
            allowed |= vocabulary.whole - vocabulary.flows
            allowed |= vocabulary.local - vocabulary.flows - vocabulary.by_age if is_local else set()
        if is_held and looks_back:
            allowed |= {LAST + name for name in (*vocabulary.whole, *vocabulary.controls)}
        for name in sorted(names_in(self.scope.read(key, term)) & vocabulary.flows) if is_held else ():
            raise InputError(
                f"{key} cannot use {name}, which is not known when a period starts. last_{name} is the last period's"
            )
        return self.scope.term(key, term, {name for name in allowed if not name.startswith(f"{LAST}@")})


def read_noises(case: Case, scope: Scope, simulator: Simulator, used_in: Iterable[Expr]) -> list[Noise]:
    """Return the noises that these formulas use."""
    noises = []
    used = names_in(*used_in)
    for name, spec in case._checked.noise.items():
        key = f"noise.{name}"
        sd, correlation = (scope.term(f"{key}.{part}", getattr(spec, part)) for part in ("sd", "autocorrelation"))
        if names_in(sd, correlation) & set(case._checked.noise):
            raise InputError(f"{key} cannot depend on a noise")
        if not 0 <= evaluate(sd, scope.parameters) < 1e300:
            raise InputError(f"{key}.sd must be a number, and not negative")
        if not abs(evaluate(correlation, scope.parameters)) < 1:
            raise InputError(f"{key}.autocorrelation must lie between -1 and 1")
        if spec.range is not None and not simulator.has_space:
            raise InputError(f"{key}.range needs a [domain]")
        if name not in used:
            continue
        if not (simulator.has_seasons or simulator.is_yearly):
            raise InputError(
                f"{key} takes one value in each period, and the case has no `period`. For years, give period = 1"
            )
        reach = None if spec.range is None else scope.number(f"{key}.range", spec.range, positive=True)
        noises.append(Noise(name, sd + ZERO, correlation + ZERO, reach))
    require_variable(simulator, [each.name for each in noises], "noise")
    return noises


def require_variable(simulator: Simulator, names: Collection[str], table: str) -> None:
    """Refuse a name that is no numeric parameter, or that something depends on which a batch must share."""
    for name in names:
        if name not in simulator.parameters:
            raise InputError(
                f"{table}.{name}: [parameters] gives no number of that name. {suggestion(name, simulator.parameters)}"
            )
        for key, term in simulator.terms.items():
            is_shared = key.startswith(_SHARED) or (
                simulator.is_yearly and key.startswith("controls.") and key.endswith((".min", ".max"))
            )
            if is_shared and name in names_in(term):
                raise InputError(
                    f"{table}.{as_written(name)}: {key} depends on it, and must be the same in all simulations"
                )
