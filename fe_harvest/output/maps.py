"""The pictures of a run's fields. Each rank samples its own share; only pixels reach rank 0."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm, largest, smallest, total
from fe_harvest.numerics.patch import combine
from fe_harvest.outcome import Fields, Outcome
from fe_harvest.output.charts import time_scale
from fe_harvest.output.grids import over_age, thinned
from fe_harvest.output.panels import Line, Panel
from fe_harvest.output.words import capital, label, number, split


class Probe:
    """Reads distributed fields at points that all ranks share. Outside the water it gives NaN."""

    def __init__(self, comm: Comm, fields: Fields, points: Array) -> None:
        patch, self.comm, self.size = fields.patch, comm, len(points)
        self.rows, self.nodes, self.weights = np.zeros(0, dtype=int), np.zeros((0, 1), dtype=int), np.zeros((0, 1))
        if len(patch.cells):
            nodes, weights, inside = patch.locate(points)
            self.rows, self.nodes, self.weights = np.flatnonzero(inside), nodes[inside], weights[inside]
        self.count = total(comm, np.bincount(self.rows, minlength=len(points)))

    def __call__(self, values: Array) -> Array:
        sampled = np.zeros((self.size, *values.shape[1:]))
        sampled[self.rows] = combine(values, self.nodes, self.weights)
        count = np.where(self.count > 0, self.count, np.nan).reshape(-1, *[1] * (values.ndim - 1))
        return np.asarray(total(self.comm, sampled) / count)


class Pictures:
    def __init__(self, comm: Comm, fields: Fields, in_km: bool) -> None:
        self.comm, self.fields, self.dimension = comm, fields, fields.patch.dimension
        self.unit = " (km)" * in_km
        points = fields.patch.points
        self.box = [(smallest(comm, points[:, i]), largest(comm, points[:, i])) for i in range(self.dimension)]
        self.names = sorted(fields.values, key=lambda name: split(name)[0] != "effort")
        self.names = [name for name in self.names if split(name)[0] not in ("total", "multiplier")]

    def _raster(self, pixels: int) -> tuple[list[Array], Probe]:
        """In 3D, the section half-way along z."""
        longest = max(high - low for low, high in self.box[:2])
        axes = [np.linspace(low, high, max(20, int(pixels * (high - low) / longest))) for low, high in self.box[:2]]
        grid = np.meshgrid(*axes, *([np.mean(ends)] for ends in self.box[2:]), indexing="ij")
        return axes, Probe(self.comm, self.fields, np.column_stack([axis.ravel() for axis in grid]))

    @functools.cached_property
    def raster(self) -> tuple[list[Array], Probe]:
        return self._raster(240)

    def _gathered(self, local: Array) -> Array:
        return np.concatenate(self.comm.gather(local) or [local])

    def segments(self, name: str) -> Array | None:
        outline = self.fields.outlines.get(name)
        return None if outline is None else self._gathered(self.fields.patch.points[outline])

    def map(self, name: str, frame: int, when: str) -> Panel:
        values = over_age(self.fields, name)[:, frame]
        summed = self.fields.values[name].shape[1] > 1
        title = capital(label(name)) + (", all ages" * summed) + when + (", section at mid z" * (self.dimension == 3))
        panel = Panel(
            title, f"x{self.unit}", f"y{self.unit}", shore=self.segments("shore"), scale_label=label(name), is_map=True
        )
        if (segments := self.segments(name)) is not None:
            panel.coloured = (segments, self._gathered(values[self.fields.outlines[name]].mean(axis=1)))
        else:
            (x, y), probe = self.raster
            panel.image = (x, y, probe(values).reshape(len(x), len(y)).T)
        return panel

    def _acts_in_water(self, name: str) -> bool:
        """Whether a field is more than an effort at the ends of an interval, or on a box's face."""
        if split(name)[0] != "effort" or self.dimension == 2:
            return True
        corners = self.fields.values[name].any(axis=(1, 2))[self.fields.patch.cells]
        return self.comm.allreduce(int(corners.all(axis=1).sum())) > 0

    def _mean(self, name: str) -> Array:
        """Over the water or the shore where a field lives, shaped (age, frame)."""
        patch, values = self.fields.patch, self.fields.values[name]
        if not self.dimension:
            return values[0]
        cells = self.fields.outlines.get(name, patch.cells)
        edges = patch.points[cells[:, 1:]] - patch.points[cells[:, :1]]
        sizes = np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
        weights = np.bincount(cells.ravel(), np.repeat(sizes, cells.shape[1]), len(values))
        return np.asarray(total(self.comm, np.tensordot(weights, values, 1)) / total(self.comm, weights.sum()))

    def by_age(self) -> Iterator[Panel]:
        fields, ages = self.fields, self.fields.ages
        assert ages is not None
        names = [name for name in self.names if fields.values[name].shape[1] > 1]
        # Where no bound is reached a switching function is only the optimiser's residual.
        sizes = {name: largest(self.comm, abs(fields.values[name])) for name in names}
        faint = 1e-3 * max((size for name, size in sizes.items() if split(name)[0] == "shadow_price"), default=0)
        names = [name for name in names if split(name)[0] != "switching" or sizes[name] > faint]
        for name in names if len(fields.frames) > 1 else ():
            title = f"{capital(label(name))}: age × time" + ", mean over the water" * bool(self.dimension)
            yield Panel(title, "time", "age", image=(fields.frames, ages, self._mean(name)), scale_label=label(name))
        if self.dimension:
            (x, *_), probe = self._raster(120 if self.dimension == 1 else 50)
            frame = len(fields.frames) // 2
            when = f" at time {number(float(fields.frames[frame]), 3)}" * (
                len(fields.frames) > 1
            ) + ", mean across y" * (self.dimension > 1)
            for name in (
                n for n in names if split(n)[0] != "switching" and n not in fields.outlines and self._acts_in_water(n)
            ):
                across = np.ma.masked_invalid(
                    probe(fields.values[name][:, :, frame]).reshape(len(x), -1, len(ages))
                ).mean(axis=1)
                yield Panel(
                    f"{capital(label(name))}: age × space{when}",
                    f"x{self.unit}",
                    "age",
                    image=(x, ages, across.filled(np.nan).T),
                    scale_label=label(name),
                )

    def in_space(self, shown: list[int], captions: list[str]) -> Iterator[Panel]:
        fields = self.fields
        for name in (n for n in self.names if split(n)[0] != "switching" and self._acts_in_water(n)):
            if self.dimension > 1:
                frames = list(zip(shown, captions, strict=True))
                for frame, caption in (
                    frames[-1:] if split(name)[0] == "shadow_price" or fields.ages is not None else frames[:4]
                ):
                    yield self.map(name, frame, f", {caption}" if caption else "")
            elif self.dimension == 1 and (fields.ages is None or fields.values[name].shape[1] == 1):
                (x,), probe = self.raster
                values = probe(over_age(fields, name))
                lines = [Line(x, values[:, frame], caption) for frame, caption in zip(shown, captions, strict=True)]
                yield Panel(f"{capital(label(name))} along the water", "x", label(name), lines)
                if fields.axis == "time" and fields.ages is None and split(name)[0] != "shadow_price":
                    image, scale = (fields.frames, x, values), time_scale(fields.frames)
                    yield Panel(
                        f"{capital(label(name))}: space × time",
                        "time",
                        "x",
                        image=image,
                        scale_label=label(name),
                        log_from=scale,
                    )

    def phase_portrait(self, name: str, shown: list[int], captions: list[str], orbits: Any) -> Panel:
        # At the nodes, since between them the slope would be a staircase.
        x = np.unique(np.concatenate(self.comm.allgather(self.fields.patch.points[:, 0])).round(10))
        x = x[thinned(len(x), 400)]
        stocks = Probe(self.comm, self.fields, x[:, None])(over_age(self.fields, name))
        slopes = np.gradient(stocks, x, axis=0, edge_order=2)
        reach, lines = max(1.3 * abs(slopes).max(), 0.1 * abs(stocks).max() / np.ptp(x), 1e-12), []
        if orbits:
            # Away from the shores, v′²/2 + potential(v) is constant along a steady state.
            stock, potential = orbits["stock"], orbits["potential"]
            for energy in np.linspace(potential.min(), potential.max() + reach**2 / 2, 22):
                speed = np.sqrt(np.where(energy >= potential, 2 * (energy - potential), np.nan))
                lines += [Line(stock, sign * speed, style="faint") for sign in (1, -1)]
        for i, (frame, caption) in enumerate(zip(shown, captions, strict=True)):
            flat = np.ptp(stocks[:, frame]) < 1e-6 * abs(stocks).max()
            lines.append(Line(stocks[:, frame], slopes[:, frame], caption, "dot" if flat else "-", i))
        return Panel(
            "Phase portrait of the steady states", label(name), "its slope in x", lines, y_range=(-reach, reach)
        )

    def mesh(self) -> Iterator[Panel]:
        patch, parts = (
            self.fields.patch,
            [name for name in self.fields.values if name.startswith(("boundary_", "zone_"))],
        )
        if self.dimension == 1:
            (x,), probe = self.raster
            yield Panel(
                "The cell size along the water",
                "x",
                "cell size",
                [Line(x, probe(self.fields.values["cell_size"][:, 0, 0]))],
            )
            return
        panel = Panel(
            "The mesh and its boundaries" + " (seen along z)" * (self.dimension == 3),
            f"x{self.unit}",
            f"y{self.unit}",
            is_map=True,
            shore=self.segments("shore"),
        )
        if self.comm.allreduce(len(patch.cells)) <= 60_000:
            panel.edges = self._gathered(patch.points[self.fields.outlines["cells"], :2])
        # The longest first, or a union would hide its parts.
        lengths = {n: self.comm.allreduce(len(self.fields.outlines[n])) for n in parts if n in self.fields.outlines}
        for name in sorted(lengths, key=lambda name: -lengths[name]):
            ends = np.pad(
                self._gathered(patch.points[self.fields.outlines[name]]),
                ((0, 0), (0, 1), (0, 0)),
                constant_values=np.nan,
            )
            panel.lines.append(Line(ends[..., 0].ravel(), ends[..., 1].ravel(), name.removeprefix("boundary_")))
        yield panel
        for name in ["cell_size", *(name for name in parts if name.startswith("zone_"))][:7]:
            yield self.map(name, 0, "")


def pictures(comm: Comm, outcome: Outcome) -> Iterator[Panel]:
    """Collective. The panels are whole on rank 0."""
    summary = outcome.summary
    name = next((name for name in ("mesh", "path", "cycle", "states", "branch-0") if name in outcome.fields), None)
    if name is None:
        return
    fields = outcome.fields[name]
    drawn, last = Pictures(comm, fields, "shoreline" in summary.get("mesh", {})), len(fields.frames) - 1
    if name == "mesh":
        yield from drawn.mesh()
        return
    if fields.axis == "time":
        early = int(np.searchsorted(fields.frames, time_scale(fields.frames) or fields.frames[last // 4]))
        shown = sorted({0, early, (early + last) // 2, last} if drawn.dimension == 1 else {early, last})
        captions = [f"time {number(float(fields.frames[frame]), 2)}" for frame in shown]
    elif fields.axis == "point":
        shown = sorted({0, last // 2, last})
        captions = [
            f"{summary['parameter']} = {number(float(outcome.tables[name]['parameter'][frame]))}" for frame in shown
        ]
    else:
        shown = list(range(min(last + 1, 8)))
        captions = [
            f"state {i}, defect {state['defect']}" for i, state in enumerate(summary.get("states", ())[:8])
        ] or [""]
    if fields.ages is not None and fields.axis != "point":
        yield from drawn.by_age()
    yield from drawn.in_space(shown, captions)
    stocks = [name for name in fields.values if split(name)[0] == "stock"]
    if drawn.dimension == 1 and len(stocks) == 1 and fields.ages is None and fields.axis != "time":
        yield drawn.phase_portrait(stocks[0], shown, captions, outcome.tables.get("potential"))
