"""The equations of a game, from the Lagrangian of `model/spatial_form.py`.

Player i has the Lagrangian Lᵢ: the same form with that player's stakes in the profits, costates λᵢ and prices πᵢ, and
without the bounds of the others' controls. The multipliers of limits and floors are the same for all.

    Nash          ∂Lᵢ/∂λᵢ = 0 (the stock)    ∂Lᵢ/∂v = 0 for each player    ∂Lᵢ/∂u = 0 for each of i's controls
    open access   ∂L/∂λ = 0                  no costates                   profit / u + ∂(inequalities)/∂u = 0
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from fe_harvest.families.spatial.discrete.problem import DiscreteProblem
from fe_harvest.families.spatial.equations.blocks import Block
from fe_harvest.families.spatial.equations.formulation import Controls, Formulation, formulation
from fe_harvest.families.spatial.equations.hamiltonian import FluxKernels, Hamiltonian, anchor
from fe_harvest.families.spatial.equations.scarcity import softened
from fe_harvest.model.fishery import Model
from fe_harvest.model.profit_shares import key_of
from fe_harvest.model.spatial_form import costate, price
from fe_harvest.model.stakes import COMMON, players_of, stake, staked
from fe_harvest.numerics.kernel import (
    ZERO,
    Expr,
    Kernel,
    Numbers,
    SparseKernel,
    Values,
    derivative,
    names_in,
    substitute,
    symbol,
)
from fe_harvest.numerics.lowering import Partial

#: The sole owner, among players. No player's name is empty.
OWNER = ""


def own(name: str, player: str) -> str:
    """Return the symbol of a player's version of a costate or a price."""
    return f"{name} for {key_of(player)}" if player else name


class GameHamiltonian(Hamiltonian):
    """One part's terms, where each equation has an expression of its own."""

    def __init__(self, game: "Game", whole: Hamiltonian) -> None:
        self._game = game
        self._whole = whole
        super().__init__(game.seen_by(OWNER, whole.expression), game.blocks, whole.controls, game.duals, game.softened)
        self._rates = [game.equation(block, whole) for block in game.blocks]

    @functools.cached_property
    def earnings(self) -> SparseKernel:
        """The profit with the terminal value, by player."""
        unpriced = substitute(self._whole.expression, dict.fromkeys(self._game.duals, ZERO))
        return SparseKernel({player: self._game.seen_by(player, unpriced) for player in self._game.players})

    def margin(self, player: str, control: str) -> Expr:
        return derivative(self._game.hamiltonian(player, self._whole), control)

    @functools.cached_property
    def _margins(self) -> list[Expr]:
        return [self.margin(self._game.chooser[name], name) for name in self.efforts]

    @property
    def is_crowded(self) -> bool:
        """Whether one player's margin depends on another's control at the same point."""
        choosers = [self._game.chooser[name] for name in self.efforts]
        return any(choosers[i] != choosers[j] for i, j in self.margins_by_efforts.keys)

    @functools.cached_property
    def value(self) -> Kernel:
        """Unless it is crowded, each player's controls maximise this sum."""
        chooser = self._game.chooser
        potential = ZERO
        for player in dict.fromkeys(chooser[name] for name in self.efforts):
            others = {name: symbol(anchor(name)) for name in self.efforts if chooser[name] != player}
            potential += substitute(self._game.hamiltonian(player, self._whole), others)
        return Kernel([potential])

    @functools.cached_property
    def _rates_by_efforts(self) -> SparseKernel:
        return SparseKernel.jacobian(self._rates, self.efforts)

    def rates_by_efforts(self, values: Values, mixed: dict[tuple[int, int], Numbers]) -> dict[tuple[int, int], Numbers]:
        return {(effort, row): entry for (row, effort), entry in self._rates_by_efforts(values).items()}


class Game(Formulation):
    """The open-loop Nash game. Its fields are the stocks, and then each player's costates."""

    is_optimisation = False
    has_players = True

    def __init__(self, model: Model, dimension: int, degree: int, controls: Controls, floors: Sequence[str]) -> None:
        self.players = players_of(model, required=self.has_players)
        self.model = model
        self.staked = staked(model, divides_revenue=len(self.players) > 1 or not self.has_players)
        super().__init__(self.staked, dimension, degree, controls, floors)
        #: The multipliers of the sole owner's Lagrangian.
        self.duals = [block.name for block in self.blocks if block.kind in ("costate", "price", "multiplier")]
        #: By control, whose Lagrangian decides it.
        self.chooser = self._choosers()
        self._player_of = {key_of(player): player for player in (OWNER, *self.players)}
        self.blocks = self._blocks()
        self.column = {block.name: i for i, block in enumerate(self.blocks)}
        self.parts = {part: GameHamiltonian(self, whole) for part, whole in self.hamiltonians.items()}
        self.hamiltonians = dict(self.parts)
        for part, flux in self.fluxes.items():
            versions = [self.seen_by(self._player_of[block.player], flux.expression) for block in self.blocks]
            self.fluxes[part] = FluxKernels(flux.expression, self.blocks, versions)

    def _choosers(self) -> dict[str, str]:
        return {control.name: control.player or OWNER for control in self.model.controls}

    def _priced(self) -> list[str]:
        """Return those who have costates and prices."""
        return self.players

    def _blocks(self) -> list[Block]:
        def of_kind(kind: str) -> list[Block]:
            return [block for block in self.blocks if block.kind == kind]

        def versions(kind: str) -> list[Block]:
            return [replace(b, name=own(b.name, p), player=key_of(p)) for p in self._priced() for b in of_kind(kind)]

        def agreed(kind: str) -> list[Block]:
            """Every player's Lagrangian gives the same equation, so the first serves."""
            first = self._priced()[0]
            return [replace(b, dual=own(b.dual, first), player=key_of(first)) for b in of_kind(kind)]

        controls = [replace(block, player=key_of(self.chooser[block.name])) for block in of_kind("control")]
        canonical = [*agreed("stock"), *versions("costate"), *agreed("total"), *versions("price")]
        return [*canonical, *controls, *of_kind("multiplier")]

    def softened(self, term: Expr) -> Expr:
        """The Lagrangian has been softened already, and the controls' removals have not."""
        is_removal = self.controls == "kept" and not names_in(term) & set(self.duals)
        return softened(term, self.model.species) if is_removal else term

    def stakes(self, player: str) -> dict[str, Expr]:
        own_controls = {stake(c.name): float(player in (OWNER, c.player)) for c in self.model.controls}
        return own_controls | {COMMON: 1 / len(self.players) if player else 1.0}

    def seen_by(self, player: str, term: Expr) -> Expr:
        """Return a term of the staked Lagrangian, as it stands in this player's."""
        priced = {*(costate(species.name) for species in self.model.species), *map(price, self.model.integrals)}
        partials = (partial for partial in map(Partial.labelled, names_in(term)) if partial.name in priced)
        renamed = {p.label: symbol(Partial(own(p.name, player), p.axes).label) for p in partials}
        others = {control.name for control in self.model.controls if player not in (OWNER, control.player)}
        unbound = {each.multiplier: ZERO for each in self.inequalities if each.subject in others}
        return substitute(term, self.stakes(player) | renamed | unbound)

    def hamiltonian(self, player: str, whole: Hamiltonian) -> Expr:
        """Return this player's terms without derivatives, on the part of the staked Hamiltonian `whole`."""
        return self.seen_by(player, whole.expression)

    def equation(self, block: Block, whole: Hamiltonian) -> Expr:
        return derivative(self.hamiltonian(self._player_of[block.player], whole), block.dual)


class OpenAccess(Game):
    """Nobody looks ahead. Where a limit or a floor binds, its multiplier is the price that rations entry."""

    has_players = looks_ahead = False
    #: Free entry leaves no profit, against which errors could be measured.
    least_value = 1.0

    def _choosers(self) -> dict[str, str]:
        return dict.fromkeys((control.name for control in self.model.controls), OWNER)

    def _priced(self) -> list[str]:
        return [OWNER]

    def _blocks(self) -> list[Block]:
        return [block for block in super()._blocks() if block.kind != "costate"]

    def equation(self, block: Block, whole: Hamiltonian) -> Expr:
        if block.kind not in ("control", "price"):
            return super().equation(block, whole)
        term = whole.expression
        no_stakes = dict.fromkeys(self.stakes(OWNER), ZERO)
        floors: Mapping[str, Expr] = {each.subject: symbol(each.multiplier) for each in self.inequalities}
        charges = {costate(s.name): floors.get(s.name, ZERO) * (block.kind == "control") for s in self.model.species}
        rationing = derivative(substitute(term, no_stakes | charges), block.dual)
        return rationing + (derivative(term, stake(block.name)) / symbol(block.name) if block.kind == "control" else 0)


@dataclass
class Lowered:
    """A `Lowering` for one kind of game, which lowers each choice of unknowns once."""

    kind: type[Game]
    _known: dict[tuple[object, ...], Game] = field(default_factory=dict)

    def __call__(
        self, model: Model, dimension: int, degree: int, controls: Controls, floors: Sequence[str]
    ) -> Formulation:
        if controls == "given":
            return formulation(model, dimension, degree, controls, floors)
        if (key := (dimension, degree, controls, *floors)) not in self._known:
            self._known[key] = self.kind(model, dimension, degree, controls, floors)
        return self._known[key]


def as_game(problem: DiscreteProblem, kind: type[Game]) -> DiscreteProblem:
    """Return a sole owner's problem as a game on the same mesh. Each player's prices are sized like the owner's."""
    model = problem.model
    controls = problem.formulation.controls
    game = DiscreteProblem(model, problem.space, controls, problem.floors, like=problem, lowering=Lowered(kind))
    sizes = dict(problem.magnitudes.sizes)
    start = dict(problem.magnitudes.start)
    for player in game_of(game).players:
        sizes |= {own(costate(s.name), player): sizes[costate(s.name)] for s in model.species}
        for name in map(price, model.integrals):
            sizes[own(name, player)] = sizes[name]
            start[own(name, player)] = 0.0
    game.magnitudes = replace(problem.magnitudes, sizes=sizes, start=start)
    return game


def game_of(problem: DiscreteProblem) -> Game:
    assert isinstance(problem.formulation, Game)
    return problem.formulation
