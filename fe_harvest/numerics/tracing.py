"""Reverse-mode derivatives of array code, by autograd."""

import warnings
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import autograd.builtins
import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from autograd.core import add_outgrads
from autograd.extend import defvjp, primitive
from autograd.numpy.numpy_vjps import unbroadcast_f
from autograd.tracer import isbox
from autograd.util import toposort

from fe_harvest.numerics.kernel import Numbers, Values

#: A root's derivative at zero is infinite. It is taken here instead, where it points the same way and is finite.
_NEAR_ZERO = 1e-12


@primitive
def _power(base: Numbers, exponent: Numbers) -> Numbers:
    return base**exponent


def _power_derivative(base: Numbers, exponent: Numbers) -> Numbers:
    return exponent * anp.where(base == 0, _NEAR_ZERO, base) ** (exponent - 1)


defvjp(
    _power,
    lambda _, base, exponent: unbroadcast_f(base, lambda g: g * _power_derivative(base, exponent)),
    lambda result, base, exponent: unbroadcast_f(exponent, lambda g: g * result * anp.log(anp.where(base, base, 1.0))),
)
#: NumPy's functions for kernels, such that autograd can follow them.
TRACED = SimpleNamespace(**{**vars(anp), "power": _power, "sqrt": lambda x: _power(x, 0.5)})


def with_pullback(function: Callable[[Values], Values], inputs: Values) -> tuple[Values, Callable[[Values], Values]]:
    """Return a function's outputs, and the map from derivatives in some of them to those in its inputs."""
    names = list(inputs)
    keys: list[str] = []

    def listed(arrays: Any) -> Any:
        outputs = function({name: arrays[i] for i, name in enumerate(names)})
        keys.extend(outputs)
        return autograd.builtins.list(list(outputs.values()))

    with np.errstate(all="ignore"), warnings.catch_warnings():
        # Autograd warns of outputs that do not depend on the inputs.
        warnings.simplefilter("ignore")
        pull_back, found = make_vjp(listed)([np.asarray(each, dtype=float) for each in inputs.values()])
    outputs = dict(zip(keys, found, strict=True))

    def pullback(weights: Values) -> Values:
        with np.errstate(all="ignore"):
            pulled = pull_back([weights.get(key, 0.0) + np.zeros(np.shape(each)) for key, each in outputs.items()])
        return dict(zip(names, pulled, strict=True))

    return outputs, pullback


class PartialPullback:
    """The map from derivatives in a traced output to those in some of the traced inputs.

    Autograd's own pass visits the whole tape. This one leaves out what does not depend on those inputs.
    """

    def __init__(self, output: Any, inputs: Sequence[Any]) -> None:
        self._shapes = [anp.shape(each) for each in inputs]
        self._inputs = [each._node for each in inputs]
        self._dependent = set(self._inputs)
        #: The operations between the inputs and the output, last first.
        self._nodes: list[Any] = []
        for node in reversed(list(toposort(output._node))) if isbox(output) else ():
            if not self._dependent.isdisjoint(node.parents):
                self._dependent.add(node)
                self._nodes.append(node)
        self._nodes.reverse()

    def __call__(self, derivative: Any) -> list[Numbers]:
        # Autograd pairs each sum with whether it may be overwritten.
        sums = dict.fromkeys(self._nodes[:1], (derivative, False))
        for node in self._nodes:
            for parent, part in zip(node.parents, node.vjp(sums.pop(node)[0]), strict=True):
                if parent in self._dependent:
                    sums[parent] = add_outgrads(sums.get(parent), part)
        pairs = zip(self._inputs, self._shapes, strict=True)
        return [sums[node][0] if node in sums else np.zeros(shape) for node, shape in pairs]
