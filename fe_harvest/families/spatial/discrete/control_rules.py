"""Where the controls at a part's points come from: the control law, a given policy, or the unknowns themselves."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fe_harvest.families.spatial.discrete.local_terms import LocalTerms, of_points
from fe_harvest.families.spatial.equations import control_law
from fe_harvest.families.spatial.equations.hamiltonian import PENALTY, Entries, anchor
from fe_harvest.geometry.spaces.points import PointBlock, Points
from fe_harvest.numerics.kernel import Values
from fe_harvest.numerics.parallel import Array

#: Without a better start, the control law is sought from this share of each control's range.
_FIRST_SHARE = 0.1


@dataclass
class Given:
    """Controls that are among the unknowns, or formulas, or these values."""

    terms: LocalTerms
    given: Values = field(default_factory=dict)

    def values(self, unknowns: Array, now: Values) -> Values:
        return self.terms.values(unknowns, now) | self.given

    def jacobian(self, values: Values) -> Entries:
        return self.terms.evaluate(self.terms.hamiltonian.jacobian, values)

    def _within(self, span: slice) -> "Given":
        given = {name: of_points(each, span) for name, each in self.given.items()}
        return replace(self, terms=self.terms.within(span), given=given)

    def pieces(self, times: int) -> Iterator[tuple[slice, Points | PointBlock, "Given"]]:
        """Yield the points in pieces that fit in the cache, each with its own rule. Ask for the values of each."""
        for span, piece in self.terms.points.pieces(times):
            yield span, piece, self if piece is self.terms.points else self._within(span)


@dataclass
class Maximising(Given):
    """Controls that maximise the Hamiltonian less penalty · (control − anchor)² / 2, which holds them if infinite."""

    penalty: float = 0.0
    anchors: list[Array] | None = None
    #: The latest maximum, from which the next is sought.
    last: list[Array] | None = None
    #: The unknowns and the clock at which that was found. A Jacobian asks at those of the residual before it.
    _found_at: tuple[Array, Values] | None = field(default=None, init=False)

    def values(self, unknowns: Array, now: Values) -> Values:
        h = self.terms.hamiltonian
        values = self.terms.values(unknowns, now)
        anchors = self.anchors or [np.zeros(())] * len(h.efforts)
        values |= {PENALTY: self.penalty, **dict(zip(map(anchor, h.efforts), anchors, strict=True))}
        if self.penalty == np.inf or not h.efforts:
            return values | dict(zip(h.efforts, anchors, strict=True))
        if self.last and self._found_at and _is_at(unknowns, now, *self._found_at):
            return values | dict(zip(h.efforts, self.last, strict=True))
        if self.last or self.anchors or self.penalty or unknowns.shape[2] > 1:
            self.last = self._maximum(unknowns, values)
        else:
            self.last = self._steady_maximum(unknowns, now, values)
        self._found_at = (unknowns.copy(), now)
        return values | dict(zip(h.efforts, self.last, strict=True))

    def _maximum(self, unknowns: Array, values: Values) -> list[Array]:
        start = self.last or self.anchors or self.terms.guess(values, _FIRST_SHARE)
        start = [np.broadcast_to(u, unknowns[:, 0].shape) for u in start]
        with np.errstate(all="ignore"):
            return control_law.maximise(self.terms.hamiltonian, values, self.terms.bounds(values), start)

    def _steady_maximum(self, unknowns: Array, now: Values, values: Values) -> list[Array]:
        """Each result and each check of a steady state asks for the same controls, with a rule of its own."""
        if self.terms.solved_from_nothing:
            earlier, then, controls = self.terms.solved_from_nothing
            if _is_at(unknowns, now, earlier, then):
                return [each.copy() for each in controls]
        controls = self._maximum(unknowns, values)
        self.terms.solved_from_nothing = (unknowns.copy(), now, [each.copy() for each in controls])
        return controls

    def _within(self, span: slice) -> "Maximising":
        anchors, last = (arrays and [of_points(each, span) for each in arrays] for arrays in (self.anchors, self.last))
        return replace(self, terms=self.terms.within(span), anchors=anchors, last=last)

    def pieces(self, times: int) -> Iterator[tuple[slice, Points | PointBlock, Given]]:
        maxima = []
        for span, piece, rule in super().pieces(times):
            yield span, piece, rule
            if rule is not self and isinstance(rule, Maximising) and rule.last:
                maxima.append(rule.last)
        if maxima:
            self.last = list(map(np.concatenate, zip(*maxima, strict=True)))
            self._found_at = None

    def jacobian(self, values: Values) -> Entries:
        h = self.terms.hamiltonian
        entries = h.jacobian(values)
        if h.efforts and self.penalty < np.inf:
            with np.errstate(all="ignore"):
                for key, entry in control_law.response(h, values, self.terms.bounds(values)).items():
                    entries[key] = entries.get(key, 0.0) + entry
        return entries


def _is_at(unknowns: Array, now: Values, earlier: Array, then: Values) -> bool:
    is_then = (now[name] is then[name] or np.array_equal(now[name], then[name]) for name in now)
    return np.array_equal(unknowns, earlier) and all(is_then)
