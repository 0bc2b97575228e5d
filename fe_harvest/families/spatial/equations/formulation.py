"""The Lagrangian, lowered for one choice of unknowns. It depends on no mesh and on no parameter's value."""

import weakref
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Literal

import ufl

from fe_harvest.families.assembly.coefficients import bilinear_coefficients
from fe_harvest.families.spatial.equations.blocks import Block, canonical_blocks, kept_blocks, state_blocks
from fe_harvest.families.spatial.equations.hamiltonian import FluxKernels, Hamiltonian
from fe_harvest.families.spatial.equations.scarcity import made_at_floor, scarce, softened, with_efforts
from fe_harvest.model import spatial_form
from fe_harvest.model.fishery import Control, Model, Species
from fe_harvest.model.setting import SymbolicSetting
from fe_harvest.model.spatial_form import Inequality, costate
from fe_harvest.numerics.kernel import ZERO, Expr, names_in, substitute, symbol
from fe_harvest.numerics.lowering import Axes, Integrand, Partial
from fe_harvest.numerics.timeline import ELAPSED

#: How the controls enter. They are eliminated by maximising the Hamiltonian at each point; or kept as unknowns,
#: with a multiplier for each inequality; or given, so that only the state equations remain.
type Controls = Literal["eliminated", "kept", "given"]


class Formulation:
    #: Whether all its equations are the derivatives of one Lagrangian. Those of a game are not.
    is_optimisation = True
    #: Whether controls are chosen with the future in mind, so that a floor is kept or else cannot be.
    looks_ahead = True
    #: A value counts as zero below this share of the profit in play.
    least_value = 1e-4

    def __init__(
        self,
        model: Model,
        dimension: int,
        degree: int,
        controls: Controls,
        floors: Sequence[str] = (),
        policy: Mapping[str, Expr] | None = None,
        held: Sequence[str] = (),
        varying: Collection[str] = (),
    ) -> None:
        """`floors` names the stocks that are held above their floor. `policy` gives formulas for given controls.

        The controls in `held` are someone else's: they are no unknowns, and their values must be supplied. The
        parameters that are `varying` may have other values at each evaluation, so no matrix is assembled with them.
        """
        self.controls = controls
        self.floors = floors
        self._varying = varying
        self.policy = policy or {}
        levels = {s.name: ZERO if s.floor is None else s.floor for s in model.species if s.name in floors}
        inequalities = [each for each in spatial_form.inequalities(model, levels) if each.subject not in held]
        self.inequalities: list[Inequality] = inequalities * (controls == "kept")
        everything = [block for block in kept_blocks(model, self.inequalities) if block.name not in held]
        self.blocks: list[Block] = {"eliminated": canonical_blocks(model), "given": state_blocks(model)}.get(
            controls, everything
        )
        self.column = {block.name: i for i, block in enumerate(self.blocks)}
        #: By species, the coefficients of the transport that is assembled once.
        self.transports: list[list[dict[tuple[Axes, Axes], Expr]]] = [[] for _ in model.species]
        pointwise = dict.fromkeys(["domain", *(c.on for c in model.controls)], ZERO)
        fluxes = dict[str, Expr]()
        rates = {spatial_form.rate(species.name) for species in model.species}
        for integrand in _integrands(model, dimension, degree, self.inequalities):
            part = integrand.part
            expression = integrand.expression
            if names_in(expression) & rates:
                continue  # The closure in time applies it.
            if not integrand.has_derivatives and not _is_at_fixed_edge(integrand):
                pointwise[part] = pointwise.get(part, ZERO) + expression
            elif not self._assembled_once(model, integrand):
                fluxes[part] = fluxes.get(part, ZERO) + expression
        duals = [block.name for block in everything if block.kind in ("costate", "price", "multiplier")]
        self.hamiltonians = {}
        for part, expression in pointwise.items():
            acting = [control for control in model.controls if control.on == part and control.name not in held]
            given = self._given(model, acting)
            reported = model.reported_on(part)
            self.hamiltonians[part] = Hamiltonian(expression, self.blocks, acting, duals, given, reported)
        self.fluxes = {part: FluxKernels(expression, self.blocks) for part, expression in fluxes.items()}

    def _assembled_once(self, model: Model, integrand: Integrand) -> bool:
        """Take a term that is bilinear in one stock and its costate, with coefficients that never change."""
        changing = {"@t", ELAPSED, *self._varying, *(block.name for block in canonical_blocks(model))}
        partials = [Partial.labelled(label) for label in names_in(integrand.expression)]
        for s, species in enumerate(model.species):
            pair = {species.name, costate(species.name)}
            if integrand.part == "domain" and {p.name for p in partials if p.axes or p.name in changing} == pair:
                products = bilinear_coefficients(-integrand.expression, costate(species.name), species.name)
                if not {Partial.labelled(label).name for label in names_in(*products.values())} & pair:
                    self.transports[s].append(products)
                    return True
        return False

    def _given(self, model: Model, acting: Sequence[Control]) -> Callable[[Expr], Expr]:
        """Put the policy, held within its bounds, in the place of the controls."""
        if self.controls != "given":
            return lambda term: softened(term, model.species) if self.controls == "kept" else term
        asked = {}
        made: dict[str, Expr] = {}
        for control in acting:
            effort = ufl.as_ufl(self.policy.get(control.name, symbol(control.name)))
            effort = effort if control.lower is None else ufl.max_value(effort, control.lower)
            effort = effort if control.upper is None else ufl.min_value(effort, control.upper)
            asked[control.name] = effort
            for species in (s for s in model.species if s.name in self.floors and s.name in control.removal):
                # Just below its floor a stock would turn a harvest in proportion to it into an addition.
                held = {species.name: symbol(scarce(species.name)) + ufl.max_value(symbol(species.name), 0)}
                removal = substitute(control.removal[species.name], held | {control.name: effort})
                made[control.name] = made_at_floor(made.get(control.name, 1.0), effort, removal, species)
        return lambda term: with_efforts(softened(term, model.species), asked, made)

    def columns(self, *kinds: str) -> list[int]:
        return [i for i, block in enumerate(self.blocks) if block.kind in kinds]


#: The Lagrangian without inequalities, which is the same whether the controls are eliminated or given.
_PLAIN = weakref.WeakKeyDictionary[Model, dict[tuple[int, int], list[Integrand]]]()


def _integrands(model: Model, dimension: int, degree: int, inequalities: Sequence[Inequality]) -> list[Integrand]:
    known = {} if inequalities else _PLAIN.setdefault(model, {})
    if (dimension, degree) not in known:
        setting = SymbolicSetting(model, dimension, degree)
        known[dimension, degree] = setting.lower(spatial_form.lagrangian(model, setting, inequalities))
    return known[dimension, degree]


def _is_at_fixed_edge(integrand: Integrand) -> bool:
    """Without diffusion Nitsche's terms have no derivative left, but they still need the normal."""
    return any(name.startswith("@normal") for name in names_in(integrand.expression))


#: Takes the arguments of `formulation`, and gives that or another set of equations for the same model.
type Lowering = Callable[[Model, int, int, Controls, Sequence[str]], Formulation]

_LOWERED: "weakref.WeakKeyDictionary[Species, dict[tuple[object, ...], Formulation]]" = weakref.WeakKeyDictionary()


def formulation(
    model: Model, dimension: int, degree: int, controls: Controls, floors: Sequence[str] = ()
) -> Formulation:
    """Return the formulation, which is lowered once for all meshes and parameter values of a model."""
    known = _LOWERED.setdefault(model.species[0], {})
    reported = tuple(each.header for each in model.restatement.reported) if model.restatement else ()
    key = (model.controls, reported, dimension, degree, controls, *floors)
    if key not in known:
        known[key] = Formulation(model, dimension, degree, controls, floors)
    return known[key]
