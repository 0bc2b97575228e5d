"""The data by time in a user's forms, as functions that follow the forms' clock."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, mesh

from fe_harvest.model.fishery import Model
from fe_harvest.numerics.kernel import lookups_in
from fe_harvest.numerics.timeline import ELAPSED, TIMES


class DataInTime:
    """`axes` names the coordinates of the mesh. It starts at the time 0."""

    def __init__(self, model: Model, on: mesh.Mesh, axes: Sequence[str], degree: int) -> None:
        self._period = model.period
        self._lookups = lookups_in(*model.terms.values())
        self.clocks = {name: fem.Constant(on, 0.0) for name in TIMES}
        self.functions: dict[str, fem.Function] = {}
        if self._lookups:
            space = fem.functionspace(on, ("Lagrange", degree))
            coordinates = space.tabulate_dof_coordinates().T
            self._places = dict(zip(axes, coordinates, strict=False))
            self.functions = {each.name: fem.Function(space) for each in self._lookups}
        self.set_time(0.0)

    def set_time(self, elapsed: float) -> None:
        """Set the time since the start, the time t within the period, and all data by time."""
        times = {ELAPSED: elapsed, "@t": elapsed % self._period if self._period else elapsed}
        for name, time in times.items():
            self.clocks[name].value = time
        for each in self._lookups:
            values = self.functions[each.name].x.array
            known = self._places | times
            values[:] = each.function(*(known.get(name, 0.0) + np.zeros(len(values)) for name in each.arguments))
