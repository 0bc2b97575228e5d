"""`simulate` under a rule or under chance, and `tune`."""

from numbers import Integral

from fe_harvest.analyses.rules.request import Request
from fe_harvest.api.simulators import simulated
from fe_harvest.case.case import Case
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Comm
from fe_harvest.problem.outcome import Outcome

#: More replicates would take days, and are a slip of the hand.
_MOST_REPLICATES = 10**7


def require_chance(replicates: int | None, random_seed: int | None) -> None:
    for name, value, least in (("replicates", replicates, 1), ("random_seed", random_seed, 0)):
        if value is not None and (isinstance(value, bool) or not isinstance(value, Integral) or value < least):
            raise InputError(f"{name} must be a whole number, and at least {least}")
    if replicates and replicates > _MOST_REPLICATES:
        raise InputError(f"replicates can be at most {_MOST_REPLICATES:,}. A few thousand place a risk of 5% well")


def rule_outcome(case: Case, comm: Comm, request: Request) -> Outcome:
    from fe_harvest.analyses.rules import verbs
    from fe_harvest.case.rules import rule_problem

    simulator, scope, first_year, _ = simulated(case, comm, with_noise=bool(request.replicates) or request.is_tuning)
    problem = rule_problem(case, scope, simulator, first_year, request)
    return (verbs.tune if request.is_tuning else verbs.simulate)(simulator, problem, comm)
