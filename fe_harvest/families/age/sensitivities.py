"""The Lagrangian of an age model's optimum as a function of the parameters, for its sensitivities."""

from abc import abstractmethod

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.families.age.functionals.controls import Layout
from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import Optimum
from fe_harvest.families.age.functionals.trajectory import Policy, TerminalValue, Trajectory
from fe_harvest.families.age.grids import AgePath
from fe_harvest.families.age.resolution import Resolution
from fe_harvest.families.age.scheme.implicit import imbalance
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.families.age.steady.stationary import best_state
from fe_harvest.families.age.steady.switching import with_jumps_resolved
from fe_harvest.geometry.domain import AXES
from fe_harvest.model.fishery import moves_parts, moving_edges
from fe_harvest.numerics.parallel import Array, total
from fe_harvest.numerics.timeline import TIMES
from fe_harvest.problem.discretisation import Envelope

#: A discounted steady state is solved again at this share of a parameter to either side. A smaller step would be lost
#: in the error of the ages at which a control switches.
_WIDE_STEP = 0.02


class _AgeEnvelope(Envelope):
    """It carries the controls of an optimum to the scheme of another parameter value."""

    def __init__(self, resolution: Resolution, layout: Layout, controls: list[Array]) -> None:
        self.resolution = resolution
        self.layout = layout
        self.controls = controls
        self.model = layout.scheme.model
        self.parameters = self.model.parameters
        self.terms = self.model.terms
        self.is_mean = not self.model.discount and not self.model.horizon

    @abstractmethod
    def on(self, scheme: Scheme) -> float:
        """Return the Lagrangian on this scheme."""

    def __call__(self, name: str, value: float) -> float:
        model = self.model
        if moves_parts(model, name) or moving_edges(model, name, {*AXES, *TIMES, *model.measured}):
            raise InputError("it moves an edge in space or time, which an age model's grid follows only in jumps")
        scheme_at = self.resolution.varying(self.layout.scheme, name)
        try:
            return self.on(scheme_at(value))
        finally:
            if model.shape_depends_on(name):
                scheme_at(model.parameters[name])

    def controls_for(self, layout: Layout) -> list[Array]:
        """Return the controls on another parameter value's layout, where those at a bound have moved with it."""
        carried = []
        for old, new, array in zip(self.layout.blocks, layout.blocks, self.controls, strict=True):
            # A horizon that moves may gain or lose a last, short step.
            steps = np.minimum(np.arange(new.shape[0]), old.shape[0] - 1)
            lower, upper = (np.broadcast_to(bound, old.shape)[steps] for bound in (old.lower, old.upper))
            array = array[steps]
            with np.errstate(invalid="ignore"):
                of_lower = np.nan_to_num(new.lower - lower)
                of_upper = np.nan_to_num(new.upper - upper)
            carried.append(array + np.where(upper - array < array - lower, of_upper, of_lower))
        return carried


def _lagrangian(new: Trajectory, old: Trajectory, controls: list[Array]) -> float:
    """Return that of a slightly different model, at the steps and the prices of the old one."""
    if old.limits:
        if len(new.times) != len(old.times):
            raise InputError("it changes the time steps at which the limits hold")
        new.limits = old.limits.copy()
    return new.lagrangian(Policy(controls), old.kept)


class PathEnvelope(_AgeEnvelope):
    """The path's trajectory must hold the adjoint of its controls. With `keeps_start` no parameter moves its start."""

    def __init__(self, resolution: Resolution, path: AgePath, keeps_start: bool) -> None:
        super().__init__(resolution, path.trajectory.layout, path.controls)
        self._path = path
        self._keeps_start = keeps_start
        self._beyond = _TargetStep(resolution, path.target, path.trajectory) if path.target else None
        self.here = self.on(path.trajectory.scheme)

    def on(self, scheme: Scheme) -> float:
        old = self._path.trajectory
        horizon = scheme.model.horizon or old.horizon * scheme.step / old.scheme.step
        new = Trajectory(scheme, horizon, old.terminal, old.start if self._keeps_start else None)
        value = _lagrangian(new, old, self.controls_for(new.layout))
        if self._beyond is None:
            return value
        # By Bellman's equation, what changes one period at the target changes every later one alike.
        rate = self.model.discount
        return value + self._beyond.on(scheme) * np.exp(-rate * old.horizon) / -np.expm1(-rate * self._beyond.span)


class _TargetStep(_AgeEnvelope):
    """One step or period from the long run that ends a path, less its Lagrangian in the case itself."""

    def __init__(self, resolution: Resolution, target: Optimum, path: Trajectory) -> None:
        cycle = target.functional
        assert isinstance(cycle, Cycle)
        cycle.value(target.controls)
        self._step = self._one_step(path.scheme, path.terminal, cycle.evaluation.leaving)
        self.span = self._step.horizon
        if self._step.limits and cycle.limits:
            self._step.limits.take_from(cycle.limits)
        super().__init__(resolution, self._step.layout, target.controls)
        self._step.value(self.controls)
        self._step.gradient(self.controls)
        self.here = self._step.lagrangian(Policy(self.controls), self._step.kept)

    @staticmethod
    def _one_step(scheme: Scheme, terminal: TerminalValue | None, start: list[Array]) -> Trajectory:
        return Trajectory(scheme, scheme.period_steps * scheme.step, terminal, start, is_long_run=True)

    def on(self, scheme: Scheme) -> float:
        new = self._one_step(scheme, self._step.terminal, self._step.start)
        return _lagrangian(new, self._step, self.controls_for(new.layout)) - self.here


class SteadyEnvelope(_AgeEnvelope):
    """Without a discount the steady state maximises its profit, so the envelope theorem holds for that."""

    def __init__(self, resolution: Resolution, state: Optimum) -> None:
        cycle = state.functional
        assert isinstance(cycle, Cycle)
        super().__init__(resolution, cycle.layout, state.controls)
        self.is_mean = True
        cycle.value(state.controls)
        self._unknowns = cycle.unknowns or []
        self._multipliers = cycle.adjoint(state.controls).multipliers
        self._pull = cycle.limits.pull() if cycle.limits else None
        self.here = self.on(cycle.scheme)

    def on(self, scheme: Scheme) -> float:
        cycle = Cycle(scheme)
        evaluation = scheme.update(cycle.window, None, self._unknowns, self.controls_for(cycle.layout))
        profit = float(total(scheme.comm, cycle.lagrangian(evaluation, self._pull)))
        return profit + imbalance(scheme.comm, self._multipliers, self._unknowns, evaluation)


class RestPointValue(_AgeEnvelope):
    """A discounted steady state is no optimum of its own value, so it is solved again to either side."""

    def __init__(self, resolution: Resolution, state: Optimum) -> None:
        super().__init__(resolution, state.functional.layout, state.controls)
        self._state = state
        self.here = state.value / self.model.discount

    def offsets(self, name: str) -> Array:
        level = self.parameters[name]
        return _WIDE_STEP * (np.array([-level, level]) if level else np.array([0.0, 1.0]))

    def on(self, scheme: Scheme) -> float:
        discount = scheme.model.discount
        return with_jumps_resolved(best_state(scheme, discount, self._state), discount).value / discount
