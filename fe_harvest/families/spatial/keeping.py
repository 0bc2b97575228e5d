"""What it would cost to keep a stock that the best policy exhausts."""

from dataclasses import dataclass, replace

from fe_harvest.families.spatial.discretisation import SAME_PLAN, SpatialDiscretisation
from fe_harvest.families.spatial.guesses.direct_ascent import DirectAscent, valued
from fe_harvest.families.spatial.guesses.policies import FISHING_OUT, MODEST, REBUILDING, stock_under
from fe_harvest.families.spatial.optimisation.grids import grids_of
from fe_harvest.families.spatial.optimisation.local_solve import first_problem
from fe_harvest.model.fishery import Limit, Share
from fe_harvest.numerics.kernel import ZERO, symbol
from fe_harvest.numerics.parallel import total
from fe_harvest.problem.search import Starts
from fe_harvest.runtime import journal
from fe_harvest.solvers.multistart import Multistart
from fe_harvest.solvers.refinement import refined

#: Where no optimum keeps the stock, keeping less always earns more. The comparison then keeps this share of it.
_KEPT_SHARE = 0.1
#: The comparison is left out if the barrier may have moved its value by more than this share.
_USABLE = 0.01


@dataclass(frozen=True)
class Keeping:
    value: float
    #: The share of the initial biomass below which the plan may not go. None for an optimum that needs no floor.
    share: float | None = None


def keeping_floor(whole: SpatialDiscretisation, gone: list[str]) -> Keeping | None:
    """Return the optimum with a floor under the biomass of these species, or None if one dies out even unfished."""
    journal.say("seeking the best policy that keeps the stock")
    request = whole.request
    coarse = whole.first
    start = whole.direct.start
    model = request.model
    names = [species.name for species in request.model.species]
    _, unfished = stock_under(coarse, start, REBUILDING)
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
    direct = DirectAscent(problem, start)
    multistart = Multistart(lambda one, other: direct.distance(one, other) <= SAME_PLAN, valued)
    search = multistart.search
    for starts in direct.rebuilding(search):
        multistart.run(starts)
    multistart.run(Starts([direct.guess(search, FISHING_OUT)]))
    if not search.optima or not problem.space.dimension:
        multistart.run(Starts([direct.guess(search, MODEST)]))
    if not search.optima:
        return None
    rough = search.optima[0]
    ways = grids_of(rough.problem, request.meshes, lambda _: start)
    best = ways[0].collocated(rough) if problem.space.dimension else refined(ways, rough).plan
    return Keeping(best.value, _KEPT_SHARE) if best.barrier_error < _USABLE * best.value_scale else None
