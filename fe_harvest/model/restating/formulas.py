"""Changes to all formulas of a model at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from fe_harvest.model.fishery import Control, Model, Phase, Restatement
from fe_harvest.numerics.kernel import ZERO, Expr, names_in, substitute, symbol


def mapped(model: Model, change: Callable[[Expr], Expr]) -> Model:
    """Return the model with this change made to each formula that may use a stock or a control."""

    def each(terms: Mapping[str, Expr]) -> dict[str, Expr]:
        return {key: change(term) for key, term in terms.items()}

    species = tuple(
        replace(
            s,
            growth=change(s.growth),
            mortality=change(s.mortality),
            fertility=change(s.fertility),
            diffusion=change(s.diffusion),
            flow=tuple(map(change, s.flow)),
            outflow=each(s.outflow),
            taxis=each(s.taxis),
        )
        for s in model.species
    )
    integrals = {
        name: tuple(share._replace(density=change(share.density)) for share in shares)
        for name, shares in model.integrals.items()
    }
    return replace(
        model,
        species=species,
        controls=tuple(with_terms_mapped(with_bounds_mapped(c, change), change) for c in model.controls),
        totals=each(model.totals),
        integrals=integrals,
        profit=change(model.profit),
        terminal=change(model.terminal),
    )


def with_terms_mapped(control: Control, change: Callable[[Expr], Expr]) -> Control:
    """Return the control with this change made to what it removes, stocks, earns and costs."""
    return replace(
        control,
        removal={name: change(term) for name, term in control.removal.items()},
        stocking={name: change(term) for name, term in control.stocking.items()},
        profit=change(control.profit),
        cost=change(control.cost),
    )


def with_bounds_mapped(control: Control, change: Callable[[Expr], Expr]) -> Control:
    lower, upper = (None if bound is None else change(bound) for bound in (control.lower, control.upper))
    return replace(control, lower=lower, upper=upper)


def with_control_replaced(model: Model, name: str, controls: Sequence[Control]) -> Model:
    place = [control.name for control in model.controls].index(name)
    return replace(model, controls=(*model.controls[:place], *controls, *model.controls[place + 1 :]))


def restatement_of(model: Model) -> Restatement:
    """Return the model's restatement, or one that changes nothing yet."""
    return model.restatement or Restatement(model, model)


def mean_over(term: Expr, control: str, phases: Sequence[Phase]) -> Expr:
    """Return the mean of a formula while a control alternates between these levels."""
    if control not in names_in(term):
        return term
    return sum((phase.share * substitute(term, {control: phase.effort}) for phase in phases), ZERO)


def with_others_mixed(model: Model, control: str, term: Expr) -> tuple[Expr, Expr, Expr]:
    """Return a formula of the case's controls in those of a restated model.

    The first result keeps the symbol of `control`, and the second does not. The third is that control's mean effort.
    """
    phases = dict(restatement_of(model).phases)
    own = phases.pop(control, [Phase(1.0, symbol(control))])
    for name, others in phases.items():
        term = mean_over(term, name, others)
    return term, mean_over(term, control, own), mean_over(symbol(control), control, own)


def totals_following(model: Model, control: str) -> list[str]:
    """Return the totals that this control changes at once, itself or through other totals."""
    uses = {name: names_in(term) for name, term in model.totals.items()}
    uses |= {name: names_in(*(share.density for share in shares)) for name, shares in model.integrals.items()}
    found = {control}
    for _ in uses:
        found |= {name for name, used in uses.items() if used & found}
    return [name for name in uses if name in found]


def written_out(term: Expr, model: Model, totals: Sequence[str]) -> Expr:
    """Return a formula of a well-mixed model with these totals replaced by what they stand for."""
    densities = {name: sum((share.density for share in model.integrals[name]), ZERO) for name in totals}
    for _ in totals:
        term = substitute(term, densities)
    return term
