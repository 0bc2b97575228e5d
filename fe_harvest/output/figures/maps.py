"""The pictures of a run's fields. Each rank samples its own share; only pixels reach rank 0."""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from fe_harvest.numerics.parallel import Array, Comm, gathered, largest, smallest, total, unlimited
from fe_harvest.output.figures.frames import series_of, still_frames, time_axis
from fe_harvest.output.figures.panels import Line, Panel, Span, on_one_scale
from fe_harvest.output.figures.probe import Probe
from fe_harvest.output.figures.regions import Regions, regions_of
from fe_harvest.output.grids import over_age, thinned
from fe_harvest.output.labels import Wording, capital, number, split
from fe_harvest.output.run import Columns, Run
from fe_harvest.problem.outcome import Fields

if TYPE_CHECKING:
    from shapely import Geometry


class Pictures:
    def __init__(self, comm: Comm, fields: Fields, words: Wording) -> None:
        self.comm = comm
        self.fields = fields = fields.shown()
        self.dimension = fields.patch.dimension
        self.words = words
        points = fields.patch.points
        self.box = [(smallest(comm, points[:, i]), largest(comm, points[:, i])) for i in range(self.dimension)]
        self.names = sorted(fields.values, key=lambda name: (split(name)[0] != "effort", split(name)[0] != "switching"))
        self.names = [name for name in self.names if split(name)[0] not in ("total", "multiplier")]

    @property
    def extent(self) -> float:
        return float(np.ptp(self.box, axis=1).max())

    def raster_of(self, pixels: int) -> tuple[list[Array], Probe]:
        """Return the raster of the water, which in 3D is the section half-way along z."""
        longest = max(high - low for low, high in self.box[:2])
        axes = [np.linspace(low, high, max(20, int(pixels * (high - low) / longest))) for low, high in self.box[:2]]
        grid = np.meshgrid(*axes, *([np.mean(ends)] for ends in self.box[2:]), indexing="ij")
        return axes, Probe(self.comm, self.fields, np.column_stack([axis.ravel() for axis in grid]))

    @functools.cached_property
    def raster(self) -> tuple[list[Array], Probe]:
        return self.raster_of(240)

    @functools.cached_property
    def regions(self) -> Regions | None:
        if self.dimension != 2 or "shore" not in self.fields.outlines:
            return None
        return regions_of(self.comm, self.fields, self.extent)

    @functools.cached_property
    def boundaries(self) -> dict[str, Array]:
        """The segments of the stretches of shore that the case names."""
        outlines = {name: each for name, each in self.fields.outlines.items() if name.startswith("boundary_")}
        points = self.fields.patch.points
        return {name.removeprefix("boundary_"): gathered(self.comm, points[each]) for name, each in outlines.items()}

    def closed_to(self, name: str) -> "Geometry | None":
        """Return the water outside the zone that a field is confined to."""
        regions = self.regions
        zone = regions.zones.get(self.fields.parts.get(name, "")) if regions and not name.startswith("zone_") else None
        return regions.water - zone if regions and zone is not None else None

    def segments(self, name: str) -> Array | None:
        outline = self.fields.outlines.get(name)
        return None if outline is None else gathered(self.comm, self.fields.patch.points[outline])

    def mapped(self, name: str) -> Array:
        """Return a field as it is mapped, shaped (node, frame).

        Off its control's part a switching function is NaN, as its 0 would mean singular.
        """
        values = over_age(self.fields, name)
        return np.where(values.any(axis=1, keepdims=True), values, np.nan) if split(name)[0] == "switching" else values

    def qualifier(self, name: str) -> str:
        """Return what a map of a field leaves out, to end its title."""
        summed = self.fields.values[name].shape[1] > 1
        return ", all ages" * summed + ", section at mid z" * (self.dimension == 3)

    def map(self, name: str, frame: int, when: str) -> Panel:
        values = self.mapped(name)[:, frame]
        title = capital(self.words.label(name)) + self.qualifier(name) + when
        panel = Panel(
            title,
            self.words.axis("x"),
            self.words.axis("y"),
            shore=self.segments("shore"),
            scale_label=self.words.axis(name),
            is_map=True,
            is_signed=split(name)[0] == "switching",
            regions=self.regions,
            closed=self.closed_to(name),
            boundaries={} if "cells" in self.fields.outlines else self.boundaries,
        )
        if (segments := self.segments(name)) is not None:
            panel.coloured = (segments, gathered(self.comm, values[self.fields.outlines[name]].mean(axis=1)))
        else:
            (x, y), probe = self.raster
            panel.image = (x, y, probe(values).reshape(len(x), len(y)).T)
        return panel

    def acts_in_water(self, name: str) -> bool:
        """Return whether a field is more than an effort at the ends of an interval, or on a box's face."""
        if split(name)[0] not in ("effort", "switching", "tax", "fee") or self.dimension == 2:
            return True
        if (cut := self.fields.subdivision) and name in self.fields.parts:
            return self.fields.parts[name] not in cut.boundaries
        corners = self.fields.values[name].any(axis=(1, 2))[self.fields.patch.cells]
        return self.comm.allreduce(int(corners.all(axis=1).sum())) > 0

    def _mean(self, name: str) -> Array:
        """Return the mean over the water or the shore where a field lives, shaped (age, frame)."""
        patch = self.fields.patch
        values = self.fields.values[name]
        if not self.dimension:
            return values[0]
        cells = self.fields.outlines.get(name, patch.cells)
        if (cut := self.fields.subdivision) and (zone := cut.zones.get(self.fields.parts.get(name, ""))) is not None:
            cells = cells[zone[cells[:, 0]]]
        edges = patch.points[cells[:, 1:]] - patch.points[cells[:, :1]]
        sizes = np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
        weights = np.bincount(cells.ravel(), np.repeat(sizes, cells.shape[1]), len(values))
        return np.asarray(total(self.comm, np.tensordot(weights, values, 1)) / total(self.comm, weights.sum()))

    def by_age(self) -> Iterator[Panel]:
        fields = self.fields
        ages = self.fields.ages
        assert ages is not None
        names = [name for name in self.names if fields.values[name].shape[1] > 1]
        # Where no bound is reached a switching function is only the optimiser's residual.
        sizes = {name: largest(self.comm, abs(fields.values[name])) for name in names}
        faint = 1e-3 * max((size for name, size in sizes.items() if split(name)[0] == "shadow_price"), default=0)
        names = [name for name in names if split(name)[0] != "switching" or sizes[name] > faint]
        for name in names if len(fields.frames) > 1 else ():
            title = f"{capital(self.words.label(name))}: age × time" + ", mean over the water" * bool(self.dimension)
            yield Panel(
                title,
                self.words.axis("time"),
                self.words.axis("age"),
                image=(fields.frames, ages, self._mean(name)),
                scale_label=self.words.axis(name),
            )
        if self.dimension:
            (x, *_), probe = self.raster_of(120 if self.dimension == 1 else 50)
            frame = len(fields.frames) // 2
            when = f" at time {number(float(fields.frames[frame]), 3)}" * (
                len(fields.frames) > 1
            ) + ", mean across y" * (self.dimension > 1)
            for name in (
                n for n in names if split(n)[0] != "switching" and n not in fields.outlines and self.acts_in_water(n)
            ):
                across = np.ma.masked_invalid(
                    probe(fields.values[name][:, :, frame]).reshape(len(x), -1, len(ages))
                ).mean(axis=1)
                yield Panel(
                    f"{capital(self.words.label(name))}: age × space{when}",
                    self.words.axis("x"),
                    self.words.axis("age"),
                    image=(x, ages, across.filled(np.nan).T),
                    scale_label=self.words.axis(name),
                )

    def in_space(
        self, shown: list[int], captions: list[str], reserves: dict[str, list[Span]], log_from: float | None
    ) -> Iterator[Panel]:
        """Yield the `shown` frames. In one dimension add all times up to the last, and each control's reserves."""
        fields = self.fields
        names = [name for name in self.names if fields.ages is None or split(name)[0] != "switching"]
        for name in filter(self.acts_in_water, names):
            is_price = split(name)[0] in ("shadow_price", "switching", "tax", "fee")
            if self.dimension > 1:
                frames = list(zip(shown, captions, strict=True))
                frames = frames[-1:] if is_price or fields.ages is not None else frames[:4]
                yield from on_one_scale(
                    [self.map(name, at, f", {caption}" if caption else "") for at, caption in frames]
                )
            elif self.dimension == 1 and (fields.ages is None or fields.values[name].shape[1] == 1):
                (x,), probe = self.raster
                values = probe(self.mapped(name))
                lines = [Line(x, values[:, frame], caption) for frame, caption in zip(shown, captions, strict=True)]
                spans = reserves.get(split(name)[1], [])
                yield Panel(
                    f"{capital(self.words.label(name))} along the water",
                    self.words.axis("x"),
                    self.words.axis(name),
                    lines,
                    spans,
                )
                if fields.axis == "time" and fields.ages is None and not is_price:
                    image = (fields.frames[: shown[-1] + 1], x, values[:, : shown[-1] + 1])
                    yield Panel(
                        f"{capital(self.words.label(name))}: space × time",
                        self.words.axis("time"),
                        self.words.axis("x"),
                        image=image,
                        scale_label=self.words.axis(name),
                        log_from=log_from,
                    )

    def phase_portrait(self, name: str, shown: list[int], captions: list[str], orbits: Columns | None) -> Panel:
        # At the nodes, since between them the slope would be a staircase.
        x = np.unique(np.concatenate(unlimited(self.comm).allgather(self.fields.patch.points[:, 0])).round(10))
        x = x[thinned(len(x), 400)]
        stocks = Probe(self.comm, self.fields, x[:, None])(over_age(self.fields, name))
        gradients = np.gradient(stocks, x, axis=0, edge_order=2)
        reach = max(1.3 * abs(gradients).max(), 0.1 * abs(stocks).max() / np.ptp(x), 1e-12)
        lines = []
        if orbits:
            # Away from the shores, v′²/2 + potential(v) is constant along a steady state.
            stock = orbits["stock"]
            potential = orbits["potential"]
            for energy in np.linspace(potential.min(), potential.max() + reach**2 / 2, 22):
                speed = np.sqrt(np.where(energy >= potential, 2 * (energy - potential), np.nan))
                lines += [Line(stock, sign * speed, style="faint") for sign in (1, -1)]
        for i, (frame, caption) in enumerate(zip(shown, captions, strict=True)):
            flat = np.ptp(stocks[:, frame]) < 1e-6 * abs(stocks).max()
            lines.append(Line(stocks[:, frame], gradients[:, frame], caption, "dot" if flat else "-", i))
        return Panel(
            "Phase portrait of the steady states",
            self.words.axis(name),
            "its slope in x",
            lines,
            y_range=(-reach, reach),
        )

    def mesh(self) -> Iterator[Panel]:
        patch = self.fields.patch
        parts = [name for name in self.fields.values if name.startswith(("boundary_", "zone_"))]
        if self.dimension == 1:
            (x,), probe = self.raster
            yield Panel(
                "The cell size along the water",
                self.words.axis("x"),
                "cell size",
                [Line(x, probe(self.fields.values["cell_size"][:, 0, 0]))],
            )
            return
        panel = Panel(
            "The mesh and its boundaries" + " (seen along z)" * (self.dimension == 3),
            self.words.axis("x"),
            self.words.axis("y"),
            is_map=True,
            shore=self.segments("shore"),
        )
        if self.comm.allreduce(len(patch.cells)) <= 60_000:
            panel.edges = gathered(self.comm, patch.points[self.fields.outlines["cells"], :2])
        # The longest first, or a union would hide its parts.
        lengths = {n: self.comm.allreduce(len(self.fields.outlines[n])) for n in parts if n in self.fields.outlines}
        for name in sorted(lengths, key=lambda name: -lengths[name]):
            ends = np.pad(
                gathered(self.comm, patch.points[self.fields.outlines[name]]),
                ((0, 0), (0, 1), (0, 0)),
                constant_values=np.nan,
            )
            panel.lines.append(Line(ends[..., 0].ravel(), ends[..., 1].ravel(), name.removeprefix("boundary_")))
        yield panel
        for name in ["cell_size", *(name for name in parts if name.startswith("zone_"))][:7]:
            yield self.map(name, 0, "")


def pictures(comm: Comm, run: Run) -> Iterator[Panel]:
    """Yield the panels, which are whole on rank 0. All ranks must call it."""
    if (name := series_of(run)) is None:
        return
    fields = run.fields[name]
    state = run.state
    drawn = Pictures(comm, fields, run.words)
    if name == "mesh":
        yield from drawn.mesh()
        return
    shown, captions = still_frames(run, name)
    _, log_from = time_axis(run, name)
    reserves = {
        control: [Span(start, stop, "at its min") for start, stop in reserve.get("intervals", ())]
        for control, reserve in (state.get("reserves", {}) if state and run.summary["verb"] == "steady" else {}).items()
    }
    if fields.ages is not None and fields.axis != "point":
        yield from drawn.by_age()
    yield from drawn.in_space(shown, captions, reserves, log_from)
    if "tax" in run.fields:
        taxes = Pictures(comm, run.fields["tax"], run.words)
        yield from taxes.in_space(*still_frames(run, "tax"), {}, log_from)
    stocks = [name for name in fields.values if split(name)[0] == "stock"]
    # The orbits of a phase portrait are those of one stock that only diffuses, in a state that does not change.
    is_plain = "period" not in run.case and not any(s.get("flow") for s in run.case["species"].values())
    if drawn.dimension == 1 and len(stocks) == 1 and fields.ages is None and fields.axis != "time" and is_plain:
        yield drawn.phase_portrait(stocks[0], shown, captions, run.tables.get("potential"))
