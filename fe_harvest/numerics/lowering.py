"""Lowering a UFL form to pointwise expressions, which kernels evaluate on arrays.

A weak form is written once, over functions and measures that a `Placeholders` or a real DOLFINx mesh provides.
Lowering replaces each function, and each of its partial derivatives, by a scalar symbol. The derivative of an
integrand in the symbol of a function then multiplies the test function, and that in the symbol of a partial
derivative multiplies the same derivative of the test function, as in PETSc's DS or libCEED.
"""

from dataclasses import dataclass
from typing import NamedTuple

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices

from fe_harvest.numerics.kernel import Expr, names_in, rewrite, symbol

#: The axes of a partial derivative, in ascending order: () is the value itself, (0, 1) is ∂²/∂x∂y.
type Axes = tuple[int, ...]

_CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}
_PARTIAL = "@∂"


class Partial(NamedTuple):
    """A named function, or one of its partial derivatives."""

    name: str
    axes: Axes = ()

    @property
    def label(self) -> str:
        """The name of its symbol."""
        return f"{_PARTIAL}{''.join(map(str, self.axes))} {self.name}" if self.axes else self.name

    @classmethod
    def labelled(cls, label: str) -> "Partial":
        if not label.startswith(_PARTIAL):
            return cls(label)
        axes, name = label.removeprefix(_PARTIAL).split(" ", 1)
        return cls(name, tuple(map(int, axes)))


def normal(axis: int) -> str:
    """Return the symbol of a component of the outward normal."""
    return f"@normal {axis}"


@dataclass(frozen=True, eq=False)
class Integrand:
    """One integral of a form: a scalar expression over symbols, and the named part that it is taken over."""

    part: str
    expression: Expr

    @property
    def has_derivatives(self) -> bool:
        return any(Partial.labelled(name).axes for name in names_in(self.expression))


class Placeholders:
    """Functions and measures on no particular mesh, for writing a form that is then lowered."""

    def __init__(self, dimension: int) -> None:
        cell = _CELLS[dimension]
        self.mesh = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(dimension,)))
        # Of a degree high enough that UFL takes no derivative for zero.
        self._space = ufl.FunctionSpace(self.mesh, basix.ufl.element("P", cell, 3))
        self._functions: dict[str, Expr] = {}
        self._parts: list[str] = []

    def function(self, name: str) -> Expr:
        if name not in self._functions:
            self._functions[name] = ufl.Coefficient(self._space)
        return self._functions[name]

    def measure(self, part: str, is_boundary: bool = False) -> ufl.Measure:
        """Return a measure with a number of its own, so that UFL keeps each integral apart."""
        self._parts.append(part)
        return ufl.Measure("ds" if is_boundary else "dx", domain=self.mesh, subdomain_id=len(self._parts) - 1)

    def lower(self, form: ufl.Form) -> list[Integrand]:
        names = {function: name for name, function in self._functions.items()}

        def scalar(node: Expr) -> Expr:
            """Leaves come first, and a gradient needs its function: so derivatives go in a pass of their own."""
            if not isinstance(node, classes.Indexed):
                return node
            tensor, indices = node.ufl_operands
            axes = tuple(sorted(map(int, indices)))
            if isinstance(tensor, classes.FacetNormal):
                return symbol(normal(axes[0]))
            while isinstance(tensor, classes.Grad):
                tensor = tensor.ufl_operands[0]
            return symbol(Partial(names[tensor], axes).label)

        def lowered(integrand: Expr) -> Expr:
            expanded = rewrite(expand_indices(expand_derivatives(integrand)), scalar)
            return rewrite(expanded, lambda node: symbol(names[node]) if node in names else node)

        return [Integrand(self._parts[each.subdomain_id()], lowered(each.integrand())) for each in form.integrals()]
