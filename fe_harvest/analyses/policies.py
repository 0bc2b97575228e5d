"""Given policies for a batch of simulations: formulas, rules that are held through a period, and given catches.

The effort of a control is

    INTENSITY · policy + level · pattern.

The second term is 0 unless an analysis sets the control's `level`: for a constant effort, or for one with foresight.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import ufl

from fe_harvest.numerics.kernel import Expr, names_in, substitute, symbol
from fe_harvest.problem.dynamics import Vocabulary

#: The symbol of a factor on the policies of all controls that take fish, and one on those of all others.
INTENSITY = "@intensity"
OTHERS = "@intensity of the others"
#: The start of the symbol of a name's value in the period before.
LAST = "@last "


def level(control: str) -> str:
    return f"@level {control}"


class GivenTotal(NamedTuple):
    """The effort is `shape` times the factor that makes a total, summed over each period, equal a formula."""

    total: str
    equals: Expr
    shape: Expr


class FreeShape(NamedTuple):
    """The effort is any function of one quantity, which `tune` chooses."""

    sees: Expr


type Policy = Expr | GivenTotal | FreeShape


def formulas_of(policy: Policy) -> list[Expr]:
    if isinstance(policy, GivenTotal):
        return [policy.equals, policy.shape]
    return [policy.sees if isinstance(policy, FreeShape) else policy]


class Target(NamedTuple):
    """A given total: its control, the reading, and the symbols of its factor and of the amount."""

    control: str
    total: str
    factor: str
    amount: str


@dataclass
class Policies:
    """The policies of all controls, split into what is set when a period starts and what goes on changing."""

    #: By control, the formula that the family evaluates. It uses the symbols of `held`.
    efforts: dict[str, Expr] = field(default_factory=dict)
    held: dict[str, Expr] = field(default_factory=dict)
    targets: list[Target] = field(default_factory=list)

    @classmethod
    def of(
        cls, stated: Mapping[str, Expr | GivenTotal], vocabulary: Vocabulary, rules: Collection[str], live: set[str]
    ) -> "Policies":
        """For the controls that follow `rules`, every part of a formula that uses none of the `live` names is held."""
        policies = cls()
        for control, policy in stated.items():
            formula = ufl.as_ufl(policy.shape if isinstance(policy, GivenTotal) else policy)
            before = set(policies.held)
            formula = policies._holding(formula, live) if control in rules else formula
            pattern = substitute(formula, dict.fromkeys(set(policies.held) - before, 1.0)) if control in rules else 1.0
            intensity = symbol(INTENSITY if control in vocabulary.harvests else OTHERS)
            if isinstance(policy, GivenTotal):
                target = Target(control, policy.total, f"@factor {control}", f"@amount {control}")
                policies.targets.append(target)
                policies.held[target.amount] = intensity * policy.equals
                formula = symbol(target.factor) * formula
            policies.efforts[control] = intensity * formula + symbol(level(control)) * pattern
        return policies

    def _holding(self, node: Expr, live: set[str]) -> Expr:
        used = names_in(node)
        if not used & live:
            if isinstance(node, ufl.classes.Condition):
                return ufl.gt(self._holding(ufl.conditional(node, 1.0, 0.0), live), 0.5)
            name = f"@held {len(self.held)}"
            self.held[name] = node
            return symbol(name)
        operands = [self._holding(each, live) if names_in(each) else each for each in node.ufl_operands]
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    @property
    def symbols(self) -> set[str]:
        """The inputs that the policies add to a model's own."""
        return {INTENSITY, OTHERS, *map(level, self.efforts), *self.held, *(each.factor for each in self.targets)}
