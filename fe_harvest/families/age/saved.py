"""An earlier run's stocks and controls, on the nodes, ages and times of this one."""

from collections.abc import Callable

import numpy as np

from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.scheme.scheme import Scheme
from fe_harvest.numerics.arrays import resampled
from fe_harvest.numerics.parallel import Array
from fe_harvest.problem.outcome import Saved


def saved_stock(saved: Saved) -> Callable[[Scheme], list[Array]]:
    def stocks(scheme: Scheme) -> list[Array]:
        centres = (np.arange(scheme.cells) + 0.5) * scheme.step
        last = (saved.at(f"stock_{name}", scheme.habitat.x, scheme.comm)[..., -1] for name in scheme.names)
        return [resampled(stock, 1, np.asarray(saved.ages), centres) for stock in last]

    return stocks


def saved_controls(saved: Saved, path: Trajectory) -> list[Array]:
    x = path.scheme.habitat.x
    blocks = path.layout.blocks
    arrays = [saved.at(f"effort_{block.control.name}", x, path.comm).transpose(2, 0, 1) for block in blocks]
    arrays = [
        a if "space" in s.control.varies else path.scheme.mean_over(s.control.on, a)[:, None]
        for a, s in zip(arrays, path.layout.blocks, strict=True)
    ]
    if period := saved.facts.get("period"):
        arrays = [resampled(a, 0, saved.frames, path.times % period, period) for a in arrays]
    return path.layout.fitted(arrays, path.times if period else saved.frames, np.asarray(saved.ages))
