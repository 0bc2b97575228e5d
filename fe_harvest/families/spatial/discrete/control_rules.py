"""Where the controls at a part's points come from: the control law, a given policy, or the unknowns themselves."""

from dataclasses import dataclass, field

import numpy as np

from fe_harvest.families.spatial.discrete.local_terms import LocalTerms
from fe_harvest.families.spatial.equations import control_law
from fe_harvest.families.spatial.equations.hamiltonian import PENALTY, Entries, anchor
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


@dataclass
class Maximising(Given):
    """Controls that maximise the Hamiltonian less penalty · (control − anchor)² / 2, which holds them if infinite."""

    penalty: float = 0.0
    anchors: list[Array] | None = None
    #: The latest maximum, from which the next is sought.
    last: list[Array] | None = None

    def values(self, unknowns: Array, now: Values) -> Values:
        h = self.terms.hamiltonian
        values = self.terms.values(unknowns, now)
        anchors = self.anchors or [np.zeros(())] * len(h.efforts)
        values |= {PENALTY: self.penalty, **dict(zip(map(anchor, h.efforts), anchors, strict=True))}
        if self.penalty == np.inf or not h.efforts:
            return values | dict(zip(h.efforts, anchors, strict=True))
        start = self.last or self.anchors or self.terms.guess(values, _FIRST_SHARE)
        start = [np.broadcast_to(u, unknowns[:, 0].shape) for u in start]
        with np.errstate(all="ignore"):
            self.last = control_law.maximise(h, values, self.terms.bounds(values), start)
        return values | dict(zip(h.efforts, self.last, strict=True))

    def jacobian(self, values: Values) -> Entries:
        h = self.terms.hamiltonian
        entries = h.jacobian(values)
        if h.efforts and self.penalty < np.inf:
            with np.errstate(all="ignore"):
                for key, entry in control_law.response(h, values, self.terms.bounds(values)).items():
                    entries[key] = entries.get(key, 0.0) + entry
        return entries
