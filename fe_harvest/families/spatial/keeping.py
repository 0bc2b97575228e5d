"""What it would cost to keep a stock that the best policy exhausts."""

from dataclasses import dataclass, replace

from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.guesses.direct_ascent import Referee
from fe_harvest.families.spatial.guesses.policies import FIRST_GUESSES, stock_under
from fe_harvest.families.spatial.optimisation.local_solve import GeneralSolver, first_problem
from fe_harvest.families.spatial.request import Request
from fe_harvest.model.fishery import Limit, Share
from fe_harvest.numerics.kernel import ZERO, symbol
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.runtime import journal

#: Where no optimum keeps the stock, keeping less always earns more. The comparison then keeps this share of it.
_KEPT_SHARE = 0.1
#: The comparison is left out if the barrier may have moved its value by more than this share.
_USABLE = 0.01


@dataclass(frozen=True)
class Keeping:
    value: float
    #: The share of the initial biomass below which the plan may not go. None for an optimum that needs no floor.
    share: float | None = None


def keeping_floor(request: Request, coarse: DiscreteProblem, start: Array, gone: list[str]) -> Keeping | None:
    """The optimum with a floor under the biomass of these species. None if one dies out even unfished."""
    journal.say("seeking the best policy that keeps the stock")
    model, names = request.model, [species.name for species in request.model.species]
    _, unfished = stock_under(coarse, start, FIRST_GUESSES[0])
    first, last = (
        dict(zip(names, total(coarse.comm, coarse.space.volumes @ unfished[..., end]), strict=True)) for end in (0, -1)
    )
    if any(last[name] < _KEPT_SHARE * first[name] for name in gone):
        return None
    integrals = {f"@biomass {name}": (Share("domain", "domain", symbol(name)),) for name in gone}
    limits = tuple(Limit(f"@biomass {name}", "min", ZERO + _KEPT_SHARE * float(first[name]), False) for name in gone)
    # Lowered forms are kept by species, so other unknowns need other species.
    species = tuple(replace(each) for each in model.species)
    model = replace(model, species=species, integrals={**model.integrals, **integrals}, limits=model.limits + limits)
    problem = first_problem(model, request.meshes)
    referee = Referee(problem, start).searched()
    if not referee.optima:
        raise referee.failure()
    solver = GeneralSolver(referee.optima[0].problem, request.meshes, lambda _: start, name="keeping")
    best = solver.on_first_mesh(referee.optima[0]) if problem.space.dimension else solver.run(referee.optima[0])
    return Keeping(best.value, _KEPT_SHARE) if best.barrier_error < _USABLE * best.value_scale else None
