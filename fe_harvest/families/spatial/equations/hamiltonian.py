"""The kernels of one lowered integrand: what multiplies each test function, and the derivatives of that."""

import functools
from collections.abc import Callable, Mapping, Sequence

from fe_harvest.families.spatial.equations.blocks import Block
from fe_harvest.model.fishery import Control
from fe_harvest.model.spatial_form import FINAL
from fe_harvest.numerics.kernel import (
    ZERO,
    Expr,
    Kernel,
    Numbers,
    SparseKernel,
    Values,
    derivative,
    is_zero,
    names_in,
    substitute,
    symbol,
)
from fe_harvest.numerics.lowering import Axes, Partial

#: By equation's column and unknown's column, values shaped (point, time).
type Entries = dict[tuple[int, int], Numbers]
#: The symbol of the weight of a penalty that holds controls near their anchors.
PENALTY = "@penalty"


def anchor(control: str) -> str:
    return f"@anchor {control}"


def _by_header(terms: Mapping[str, Expr]) -> Callable[[Values], Values]:
    kernel = Kernel(list(terms.values()))
    return lambda values: dict(zip(terms, kernel(values), strict=True))


class Hamiltonian:
    """The terms of the Lagrangian on one part that hold no derivative.

    `duals` are all the Lagrangian's multipliers, and `given` puts a policy in the place of the controls.
    """

    def __init__(
        self,
        expression: Expr,
        blocks: Sequence[Block],
        controls: Sequence[Control],
        duals: Sequence[str],
        given: Callable[[Expr], Expr],
        reported: Mapping[str, Expr] | None = None,
    ) -> None:
        self.expression = given(expression)
        self.controls = controls
        self.columns = [block.name for block in blocks]
        self.efforts = [control.name for control in controls]
        #: The column whose equation is the derivative in each column's unknown.
        self.equation_of = {self.columns.index(b.dual): i for i, b in enumerate(blocks) if b.dual in self.columns}
        self._rates = [derivative(self.expression, block.dual) for block in blocks]
        self._objective = substitute(self.expression, dict.fromkeys(duals, ZERO))
        stocks = [block.name for block in blocks if block.kind == "stock"]
        self._removals = {f"catch_{s}": given(sum((c.removal.get(s, ZERO) for c in controls), ZERO)) for s in stocks}
        self._efforts = [given(symbol(name)) for name in self.efforts]
        # A simulation has no costates.
        absent = set(duals) - set(self.columns)
        self._reported = {key: given(term) for key, term in (reported or {}).items() if not names_in(term) & absent}

    @functools.cached_property
    def names(self) -> set[str]:
        """The symbols that it, or any of its accounts, depends on."""
        return names_in(self.expression, *self._removals.values(), *self._efforts, *self._reported.values())

    @property
    def densities(self) -> dict[str, Expr]:
        """The formulas of `rates` by their columns' names, of the removals and efforts by header, and "@objective"."""
        efforts = {f"@effort_{name}": effort for name, effort in zip(self.efforts, self._efforts, strict=True)}
        removals = {f"@{header}": removal for header, removal in self._removals.items()}
        return dict(zip(self.columns, self._rates, strict=True)) | removals | efforts | {"@objective": self._objective}

    @functools.cached_property
    def rates(self) -> SparseKernel:
        """What multiplies the test function of each equation, by column."""
        return SparseKernel(dict(enumerate(self._rates)))

    @functools.cached_property
    def jacobian(self) -> SparseKernel:
        return SparseKernel.jacobian(self._rates, self.columns)

    @functools.cached_property
    def value(self) -> Kernel:
        return Kernel([self.expression])

    @functools.cached_property
    def objective(self) -> SparseKernel:
        """The profit, with the terminal value."""
        return SparseKernel({0: self._objective})

    @functools.cached_property
    def objective_by_columns(self) -> SparseKernel:
        """The derivatives of the objective in the unknowns."""
        return SparseKernel({i: derivative(self._objective, name) for i, name in enumerate(self.columns)})

    @functools.cached_property
    def by_efforts(self) -> SparseKernel:
        """The derivatives in the given controls of each column's rate, and then of the objective."""
        return SparseKernel.jacobian([*self._rates, self._objective], self.efforts)

    @functools.cached_property
    def accounts(self) -> Callable[[Values], Values]:
        """The profit, each species' removal and each control, by a table's headers."""
        terms = {"profit": substitute(self._objective, {FINAL: ZERO}), **self._removals}
        terms |= {f"effort_{name}": effort for name, effort in zip(self.efforts, self._efforts, strict=True)}
        return _by_header(terms | self._reported)

    @functools.cached_property
    def reported(self) -> Callable[[Values], Values]:
        """The quantities of the case that a restated model has no unknowns for, by their headers."""
        return _by_header(self._reported)

    @functools.cached_property
    def applied(self) -> Kernel:
        """Each control."""
        return Kernel(self._efforts)

    @functools.cached_property
    def curvatures(self) -> list[Expr]:
        """The curvature ∂²H/∂u² of each control."""
        return [derivative(derivative(self.expression, u), u) for u in self.efforts]

    @functools.cached_property
    def _margins(self) -> list[Expr]:
        """The margin ∂H/∂u of each control, less the pull of the penalty."""
        return [
            derivative(self.expression, u) - symbol(PENALTY) * (symbol(u) - symbol(anchor(u))) for u in self.efforts
        ]

    @functools.cached_property
    def margins(self) -> Kernel:
        return Kernel(self._margins)

    @functools.cached_property
    def margin_and_curvature(self) -> list[Kernel]:
        return [Kernel([margin, derivative(margin, u)]) for margin, u in zip(self._margins, self.efforts, strict=True)]

    @functools.cached_property
    def margins_by_efforts(self) -> SparseKernel:
        return SparseKernel.jacobian(self._margins, self.efforts)

    @functools.cached_property
    def margins_by_columns(self) -> SparseKernel:
        return SparseKernel.jacobian(self._margins, self.columns)

    def rates_by_efforts(self, values: Values, mixed: dict[tuple[int, int], Numbers]) -> dict[tuple[int, int], Numbers]:
        """Return the derivatives by control and equation.

        Second derivatives commute, so these are the `mixed` ones of the margins.
        """
        return {(effort, self.equation_of[column]): entry for (effort, column), entry in mixed.items()}


#: A column of the unknowns, and a partial derivative of it.
type Slot = tuple[int, Axes]


class FluxKernels:
    """Terms with derivatives that cannot be assembled once: on an edge, nonlinear, or changing in time."""

    def __init__(self, expression: Expr, blocks: Sequence[Block], own: Sequence[Expr] = ()) -> None:
        """In a game, each block's equation comes from its `own` version of the expression."""
        self.expression = expression
        own = own or [expression] * len(blocks)
        self.names = names_in(*own)
        partials = sorted(map(Partial.labelled, self.names))
        #: The symbol of each unknown's value or derivative that occurs.
        self.inputs = {(i, p.axes): p.label for i, b in enumerate(blocks) for p in partials if p.name == b.name}
        tests = {(i, p.axes): p.label for i, b in enumerate(blocks) for p in partials if p.name == b.dual}
        rates = {slot: derivative(own[slot[0]], label) for slot, label in tests.items()}
        rates = {slot: rate for slot, rate in rates.items() if not is_zero(rate)}
        self.formulas = rates
        self.rates = SparseKernel(rates)
        self.jacobian = SparseKernel(
            {
                (test, slot): derivative(rate, label)
                for test, rate in rates.items()
                for slot, label in self.inputs.items()
            }
        )
