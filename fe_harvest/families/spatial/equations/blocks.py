"""The named blocks of unknowns of an optimality system.

All of them are columns of one array shaped (node, column, time). A block that does not vary in space or in time
repeats its value along that axis, and `packing.py` counts it once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from fe_harvest.model.fishery import Model
from fe_harvest.model.spatial_form import Inequality, Timing, costate, price, timing, varies_in_space

type Kind = Literal["stock", "costate", "total", "price", "control", "multiplier"]


@dataclass(frozen=True)
class Block:
    name: str
    kind: Kind
    #: Its equation is the derivative of the Lagrangian in this unknown.
    dual: str
    part: str = "domain"
    varies_in_space: bool = True
    timing: Timing = "time"
    #: Whether it belongs to the water as a whole, so that its equation is no density.
    is_whole: bool = False
    #: In a game, whose Lagrangian that is.
    player: str = ""

    @property
    def subject(self) -> str:
        """What tables call it, after its kind. A costate goes by its stock."""
        if self.kind != "costate":
            return self.name
        return f"{self.dual}_for_{self.player}" if self.player else self.dual

    @property
    def is_field(self) -> bool:
        """Fields are what moves through the water and has a time derivative."""
        return self.kind in ("stock", "costate")

    @property
    def is_pointwise(self) -> bool:
        """Whether it meets other unknowns at its own node and time alone, and so can be eliminated there."""
        return self.kind in ("control", "multiplier") and self.varies_in_space and self.timing == "time"


def state_blocks(model: Model) -> list[Block]:
    """Return what a given policy determines."""
    return [block for block in canonical_blocks(model) if block.kind in ("stock", "total")]


def canonical_blocks(model: Model) -> list[Block]:
    """Return stocks, costates, totals and prices, in that order."""
    stocks = [species.name for species in model.species]
    return [
        *(Block(name, "stock", costate(name)) for name in stocks),
        *(Block(costate(name), "costate", name) for name in stocks),
        *(Block(name, "total", price(name), varies_in_space=False, is_whole=True) for name in model.integrals),
        *(Block(price(name), "price", name, varies_in_space=False, is_whole=True) for name in model.integrals),
    ]


def kept_blocks(model: Model, inequalities: Sequence[Inequality]) -> list[Block]:
    """Return the canonical blocks, then the controls, then a multiplier for each inequality."""
    controls = (Block(c.name, "control", c.name, c.on, varies_in_space(model, c), timing(c)) for c in model.controls)
    multipliers = (
        Block(i.multiplier, "multiplier", i.multiplier, i.part, i.varies_in_space, i.timing, i.is_whole)
        for i in inequalities
    )
    return [*canonical_blocks(model), *controls, *multipliers]
