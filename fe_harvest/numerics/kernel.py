"""Pointwise UFL expressions: named symbols, their derivatives, and evaluation on arrays.

Evaluating with NumPy instead of compiled forms lets one call cover every point at every time,
and means that a new formula or parameter value compiles nothing.
"""

import functools
import math
import operator
import sys
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_post_traversal

from fe_harvest.errors import InputError

type Expr = Any
#: A number or an array of them, which broadcast together.
type Numbers = Any
#: What each symbol stands for, by name.
type Values = dict[str, Numbers]

#: A few arrays of this many numbers fit in a core's cache. Those that make several blocks are worked through so.
_BLOCK = 12_000
_MANY_BLOCKS = 4

# UFL differentiates recursively, several frames for each level of an expression.
sys.setrecursionlimit(max(sys.getrecursionlimit(), 10_000))

_SCALARS = ufl.FunctionSpace(
    ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,))),
    basix.ufl.element("DG", "interval", 0),
)


class Symbol(ufl.Coefficient):
    """A scalar whose values are given by name when a kernel is evaluated."""

    def __init__(self, name: str) -> None:
        super().__init__(_SCALARS)
        self.name = name


class Lookup(Symbol):
    """A scalar that a function gives from the values of other symbols, such as a table by time.

    It counts as depending on those symbols, and has no derivative in them.
    """

    def __init__(self, name: str, arguments: tuple[str, ...], function: Callable[..., Numbers]) -> None:
        super().__init__(name)
        self.arguments = arguments
        self.function = function


@functools.cache
def symbol(name: str) -> Symbol:
    return Symbol(name)


ZERO = ufl.as_ufl(0.0)


def is_zero(expression: Expr) -> bool:
    return isinstance(ufl.as_ufl(expression), classes.Zero)


def names_in(*expressions: Expr) -> set[str]:
    nodes = (node for e in expressions for node in unique_post_traversal(ufl.as_ufl(e)))
    symbols = [node for node in nodes if isinstance(node, Symbol)]
    return {name for node in symbols for name in (node.arguments if isinstance(node, Lookup) else (node.name,))}


def lookups_in(*expressions: Expr) -> list[Lookup]:
    nodes = (node for e in expressions for node in unique_post_traversal(ufl.as_ufl(e)))
    return list(dict.fromkeys(node for node in nodes if isinstance(node, Lookup)))


@functools.lru_cache(maxsize=4096)
def derivative(expression: Expr, name: str) -> Expr:
    if name not in names_in(expression):
        return ZERO
    return apply_derivatives(ufl.diff(expression, symbol(name)))


def absolute(expression: Expr) -> Expr:
    """UFL's own abs of an abs becomes its own operand, and then nothing can traverse it."""
    return expression if isinstance(expression, classes.Abs) else abs(expression)


def rewrite(expression: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Apply `rule` to every node, leaves first."""
    expression = ufl.as_ufl(expression)
    done: dict[Expr, Expr] = {}
    for node in unique_post_traversal(expression):
        operands = [done[operand] for operand in node.ufl_operands]
        same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        rebuild = absolute if isinstance(node, classes.Abs) else node._ufl_expr_reconstruct_
        done[node] = rule(node if same else rebuild(*operands))
    return done[expression]


def substitute(expression: Expr, replacements: Mapping[str, Expr]) -> Expr:
    def replace(node: Expr) -> Expr:
        return ufl.as_ufl(replacements.get(node.name, node)) if isinstance(node, Symbol) else node

    return rewrite(expression, replace)


def comparisons_in(expression: Expr) -> list[Expr]:
    nodes = unique_post_traversal(ufl.as_ufl(expression))
    return [node for node in nodes if isinstance(node, classes.Condition)]


def switch_of(node: Expr) -> tuple[Expr, tuple[Expr, Expr]] | None:
    """Return what decides a node's branch by its sign, and the branches for a negative and a positive one."""
    operands = node.ufl_operands
    if isinstance(node, classes.Abs):
        return operands[0], (-operands[0], operands[0])
    if isinstance(node, classes.MaxValue):
        return operands[1] - operands[0], operands
    if isinstance(node, classes.MinValue):
        return operands[0] - operands[1], operands
    if isinstance(node, classes.Conditional):
        condition, true, false = operands
        if isinstance(condition, classes.GT | classes.GE):
            return condition.ufl_operands[0] - condition.ufl_operands[1], (false, true)
        if isinstance(condition, classes.LT | classes.LE):
            return condition.ufl_operands[0] - condition.ufl_operands[1], (true, false)
    return None


_OPERATORS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}
_FUNCTIONS: dict[type, str] = {
    classes.Power: "power",
    classes.Abs: "abs",
    classes.Sqrt: "sqrt",
    classes.Exp: "exp",
    classes.Ln: "log",
    classes.Sin: "sin",
    classes.Cos: "cos",
    classes.Tan: "tan",
    classes.Sinh: "sinh",
    classes.Cosh: "cosh",
    classes.Tanh: "tanh",
    classes.Asin: "arcsin",
    classes.Acos: "arccos",
    classes.Atan: "arctan",
    classes.Atan2: "arctan2",
    classes.MinValue: "minimum",
    classes.MaxValue: "maximum",
    classes.Conditional: "where",
}
_TRANSPARENT = (classes.Variable, classes.Real, classes.Conj)


class Kernel:
    """Scalar expressions, evaluated together on broadcasting arrays with shared subexpressions."""

    def __init__(self, expressions: Sequence[Expr]) -> None:
        self._slots: list[Any] = []
        self._inputs: dict[str, int] = {}
        self._lookups: list[Lookup] = []
        self._steps: list[tuple[Callable[..., Any] | str, list[int], int, list[int]]] = []
        self._bound: dict[str, list[tuple[Callable[..., Any], list[int], int, list[int]]]] = {}
        slot_of: dict[Expr, int] = {}
        roots = [ufl.as_ufl(expression) for expression in expressions]
        for root in roots:
            for node in unique_post_traversal(root):
                if node not in slot_of:
                    slot_of[node] = self._add(node, [slot_of[o] for o in node.ufl_operands])
        self._outputs = [slot_of[root] for root in roots]
        needed_later = set(self._outputs)
        for _, arguments, _, released in reversed(self._steps):
            released.extend(set(arguments) - needed_later)
            needed_later.update(arguments)

    def _add(self, node: Expr, arguments: list[int]) -> int:
        if isinstance(node, _TRANSPARENT):
            return arguments[0]
        slot = len(self._slots)
        is_number = isinstance(node, classes.RealValue | classes.Zero)
        self._slots.append(np.float64(float(node)) if is_number else None)
        if isinstance(node, Symbol):
            self._inputs[node.name] = slot
            if isinstance(node, Lookup):
                self._lookups.append(node)
        elif isinstance(node, classes.Power) and self._slots[arguments[1]] == 2:
            self._steps.append((operator.mul, [arguments[0]] * 2, slot, []))
        elif action := _OPERATORS.get(type(node)) or _FUNCTIONS.get(type(node)):
            self._steps.append((action, arguments, slot, []))
        elif not is_number and not isinstance(node, classes.Label):
            raise InputError(
                f"a term uses UFL's {type(node).__name__} on the stock or a control; "
                "terms must be pointwise functions of them"
            )
        return slot

    def __call__(self, values: Mapping[str, Numbers], library: Any = np) -> list[Any]:
        """Return each expression's value. `library` supplies NumPy's functions, or traced ones."""
        slots = self._slots.copy()
        if self._lookups:
            looked_up = {each.name: each.function(*map(values.__getitem__, each.arguments)) for each in self._lookups}
            values = {**values, **looked_up}
        for name, slot in self._inputs.items():
            value = values[name]
            slots[slot] = np.float64(value) if isinstance(value, int | float) else value
        if library is np and self._steps:
            for slot in self._inputs.values():
                if getattr(slots[slot], "size", 0) > _MANY_BLOCKS * _BLOCK:
                    return self._in_blocks(slots)
        return self._run(slots, library)

    def _in_blocks(self, slots: list[Any]) -> list[Any]:
        """Evaluate a few rows at a time, so that intermediate results stay in the cache."""
        shape = np.broadcast_shapes(*(np.shape(slots[slot]) for slot in self._inputs.values()))
        tall = [slot for slot in self._inputs.values() if np.shape(slots[slot])[:1] == shape[:1]]
        tall = [slot for slot in tall if np.ndim(slots[slot]) == len(shape)]
        count = max(2, _BLOCK * shape[0] // math.prod(shape))
        results = list[Any]()
        for first in range(0, shape[0], count):
            rows = slice(first, first + count)
            block = slots.copy()
            for slot in tall:
                block[slot] = slots[slot][rows]
            found = self._run(block, np)
            if not first:
                is_tall = [np.ndim(each) == len(shape) and len(each) > 1 for each in found]
                results = [
                    np.empty((shape[0], *each.shape[1:]), each.dtype) if varies else each
                    for each, varies in zip(found, is_tall, strict=True)
                ]
            for result, each in compress(zip(results, found, strict=True), is_tall):
                result[rows] = each
        return results

    def _bound_to(self, library: Any) -> list[tuple[Callable[..., Any], list[int], int, list[int]]]:
        """Return the steps with this library's functions in the place of their names."""
        if library.__name__ not in self._bound:
            self._bound[library.__name__] = [
                (getattr(library, action) if isinstance(action, str) else action, arguments, slot, released)
                for action, arguments, slot, released in self._steps
            ]
        return self._bound[library.__name__]

    def _run(self, slots: list[Any], library: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            for function, arguments, slot, released in self._bound_to(library):
                # Most steps have two arguments, and on a coarse mesh building their list takes as long as the sums.
                if len(arguments) == 2:
                    slots[slot] = function(slots[arguments[0]], slots[arguments[1]])
                else:
                    slots[slot] = function(*[slots[argument] for argument in arguments])
                for argument in released:
                    slots[argument] = None
        return [slots[slot] for slot in self._outputs]


class SparseKernel:
    """The entries of a vector or a matrix that are not identically zero, by any keys."""

    def __init__(self, entries: Mapping[Any, Expr]) -> None:
        entries = {key: entry for key, entry in entries.items() if not is_zero(entry)}
        self.keys = tuple(entries)
        self._kernel = Kernel(list(entries.values()))

    @classmethod
    def jacobian(cls, rows: Sequence[Expr], names: Sequence[str]) -> "SparseKernel":
        return cls({(i, j): derivative(row, name) for i, row in enumerate(rows) for j, name in enumerate(names)})

    def __call__(self, values: Mapping[str, Numbers]) -> dict[Any, Numbers]:
        return dict(zip(self.keys, self._kernel(values), strict=True))


_KERNELS: dict[int, tuple[Expr, Kernel]] = {}


def evaluate(expression: Expr, values: Mapping[str, Numbers]) -> Numbers:
    """Return one expression's value, reusing its kernel."""
    if isinstance(expression, int | float):
        return np.float64(expression)
    if id(expression) not in _KERNELS:
        if len(_KERNELS) > 1000:
            _KERNELS.clear()
        # Holding the expression keeps its id from being reused.
        _KERNELS[id(expression)] = (expression, Kernel([expression]))
    return _KERNELS[id(expression)][1](values)[0]
