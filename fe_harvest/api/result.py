"""What every verb returns."""

import html
import io
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

from mpi4py import MPI

import numpy as np

from fe_harvest.errors import InputError, suggestion
from fe_harvest.geometry.spaces.vtx import write_vtx
from fe_harvest.numerics.parallel import Array, Comm, on_root
from fe_harvest.numerics.patch import transfer, transfer_to_all
from fe_harvest.output.export.files import GRID_CELLS, SUFFIXES, export
from fe_harvest.output.export.gridded import on_grid
from fe_harvest.output.figures.drawing import draw
from fe_harvest.output.figures.panels import FORMATS
from fe_harvest.output.figures.probe import Probe
from fe_harvest.output.grids import over_age
from fe_harvest.output.report import panels, report_html, write_figures
from fe_harvest.output.run import Run
from fe_harvest.output.stated_case import StatedCase
from fe_harvest.output.store.folder import RunFolder, read_run
from fe_harvest.output.words.answer import answer
from fe_harvest.problem.outcome import Fields, Outcome, Saved
from fe_harvest.runtime.failures import failing_as_one
from fe_harvest.runtime.storage import plain, replacing, write_text
from fe_harvest.runtime.terminal import printable

if TYPE_CHECKING:
    import pandas
    import xarray
    from dolfinx import fem
    from numpy.typing import ArrayLike
    from PIL.Image import Image


class Axes(TypedDict):
    names: list[str]
    #: Times, or the numbers of states or of a branch's points.
    frames: Array
    ages: Array | None


class Result:
    """A run's summary, tables and fields. Under MPI, call its methods on every rank.

    Attributes:
        summary: What summary.json holds.
        tables: Each table's columns, by header.
    """

    def __init__(self, comm: Comm, outcome: Outcome, case: StatedCase) -> None:
        self._comm = comm
        self._outcome = outcome
        self._case = case
        self._run = Run.of(outcome, case)
        self.summary: dict[str, Any] = plain(outcome.summary)
        self.tables: dict[str, dict[str, Array]] = {name: dict(table) for name, table in self._run.tables.items()}

    @property
    def value(self) -> float | None:
        """The summary's `value`, or None for a verb without one."""
        return self.summary.get("value")

    def _fields(self, series: str | None = None) -> Fields:
        available = self._outcome.fields
        if not available:
            raise InputError("this result has tables but no fields")
        name = series or ("cycle" if "cycle" in available else next(iter(available)))
        if name not in available:
            raise InputError(f"there is no series '{name}'. {suggestion(name, available)}")
        return available[name]

    def _named(self, name: str, series: str | None) -> Fields:
        fields = self._fields(series)
        if name not in fields.values:
            raise InputError(f"there is no field '{name}'. {suggestion(name, fields.values)}")
        return replace(fields, values={name: fields.values[name]})

    def axes(self, series: str | None = None) -> Axes:
        """Return the `names` of a series' fields, its `frames` (times, states or points) and its `ages`.

        Args:
            series: One of `summary["fields"]`. By default the cycle if there is one, and else the first.
        """
        fields = self._fields(series)
        return {"names": list(fields.values), "frames": fields.frames, "ages": fields.ages}

    def sample(self, name: str, points: "ArrayLike | None" = None, *, series: str | None = None) -> Array:
        """Return a field at rows of coordinates, shaped (point, age, frame); NaN outside the water.

        An effort is 0 outside its zone or boundary.

        Args:
            name: One of `axes()["names"]`.
            points: As on the maps, so in km on a shoreline. A model without a domain needs none.
            series: As for `axes`.
        """
        fields = self._named(name, series)
        if not fields.patch.dimension:
            return fields.values[name]
        if points is None:
            raise InputError("this field varies in space: give the points at which to sample it")
        places = np.reshape(points, (-1, fields.patch.dimension)).astype(float)
        return Probe(self._comm, fields.shown(), places).field(name)

    def function(
        self,
        name: str,
        frame: int = -1,
        *,
        age: float | None = None,
        series: str | None = None,
        space: "fem.FunctionSpace | None" = None,
    ) -> "fem.Function":
        """Return a field as a DOLFINx function.

        Args:
            name: One of `axes()["names"]`.
            frame: An index into `axes()["frames"]`.
            age: Without it, an age-structured stock is summed over age and other fields are averaged.
            series: As for `axes`.
            space: A Lagrange space to carry the field to. By default the run's own, which one opened from disk lacks.
        """
        from dolfinx import fem

        fields = self._named(name, series)
        fields = fields if space is None else fields.shown()
        if not fields.patch.dimension or (space or fields.functions) is None:
            raise InputError("this result has no function space: give one with space=…, or use `sample`")
        values = over_age(fields, name)[:, frame]
        if age is not None and fields.ages is not None and fields.values[name].shape[1] > 1:
            values = fields.values[name][:, :, frame] @ [
                np.interp(age, fields.ages, unit) for unit in np.eye(len(fields.ages))
            ]
        if space is not None:
            values = transfer(
                self._comm, fields.patch, values, space.tabulate_dof_coordinates()[:, : fields.patch.dimension]
            )
        function = fem.Function(space or fields.functions, name=name)
        function.x.array[:] = values
        return function

    def plot(
        self,
        name: str | None = None,
        frame: int = -1,
        *,
        file: str | Path | None = None,
        series: str | None = None,
        window: bool = False,
    ) -> "Image | None":
        """Draw a picture of a field by PyVista, or of the main curve if there are no fields.

        Args:
            name: One of `axes()["names"]`; by default the first stock.
            frame: An index into `axes()["frames"]`.
            file: A PNG file to write.
            series: As for `axes`.
            window: Show the field in a window, where it can be turned and zoomed.

        Returns:
            A PIL image on rank 0. If nothing can be rendered it warns and returns None.
        """
        import PIL.Image

        _require_suffix(file, ".png")
        if self._outcome.fields:
            images = self._render(name, series, frame, window)
        else:
            images = (
                [PIL.Image.open(io.BytesIO(draw(panels(self._comm, self._run)[0])))] if self._comm.rank == 0 else []
            )
        self._write(images, file, "PNG")
        return images[0] if images else None

    def animate(self, file: str | Path, name: str | None = None, *, series: str | None = None) -> None:
        """Write a GIF of a field through its frames. If nothing can be rendered it warns.

        Args:
            file: The GIF file.
            name: One of `axes()["names"]`; by default the first stock.
            series: As for `axes`.
        """
        _require_suffix(file, ".gif")
        images = self._render(name, series, None)
        self._write(images, file, "GIF", save_all=True, append_images=images[1:], duration=200, loop=0)

    def _render(self, name: str | None, series: str | None, frame: int | None, window: bool = False) -> "list[Image]":
        from fe_harvest.output.figures.scene import render

        fields = self._fields(series)
        name = name or min(fields.values, key=lambda name: not name.startswith("stock_"))
        with failing_as_one(self._comm):
            return render(self._comm, fields.shown(), name, frame, self._run.words, window)

    def _write(self, images: "list[Image]", file: str | Path | None, kind: str, **options: object) -> None:
        def write() -> None:
            if images and file:
                with replacing(Path(file)) as target:
                    images[0].save(target, kind, **options)

        on_root(self._comm, write)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the run folder, with its report and its fields for ParaView.

        Args:
            folder: Where to write it.
            overwrite: Replace a run that is there already.
        """
        target = RunFolder(self._comm, Path(folder))
        with failing_as_one(self._comm), closing(target):
            target.claim(overwrite=overwrite)
            target.publish(self._outcome, self._case, write_vtx)

    def write_report(self, file: str | Path) -> None:
        """Draw the report.

        Args:
            file: The HTML file to write. It needs no other.
        """
        _require_suffix(file, ".html")
        with failing_as_one(self._comm):
            page = report_html(self._comm, self._run)
        on_root(self._comm, lambda: write_text(Path(file), page))

    def write_figures(self, folder: str | Path, format: str = "pdf") -> list[Path]:
        """Write each figure of the report to a file of its own, and return the files.

        Args:
            folder: Where to put them.
            format: "pdf", "svg" or "png".
        """
        if format not in FORMATS:
            raise InputError(f"figures cannot be written as '{format}'. {suggestion(format, FORMATS)}")
        with failing_as_one(self._comm):
            return write_figures(self._comm, self._run, Path(folder), format)

    def to_pandas(self, table: str | None = None) -> "pandas.DataFrame":
        """Return a table as a data frame.

        Args:
            table: One of `summary["tables"]`; by default the first.
        """
        import pandas

        name = table or next(iter(self.tables), "")
        if name not in self.tables:
            raise InputError(f"there is no table '{name}'. {suggestion(name, self.tables)}")
        return pandas.DataFrame(self.tables[name])

    def to_xarray(self, *, series: str | None = None, cells: int = GRID_CELLS) -> "xarray.Dataset":
        """Return the fields on an even grid, in real coordinates if those are known; NaN outside the water.

        Args:
            series: As for `axes`.
            cells: The number of cells along the longest side.
        """
        return on_grid(self._comm, self._run, self._fields(series), cells)

    def export(
        self, file: str | Path, *, series: str | None = None, frame: int | None = None, cells: int | None = None
    ) -> None:
        """Write the fields as GeoTIFF, GeoPackage or NetCDF, or the tables as a workbook.

        Args:
            file: Its ending chooses the format: .tif, .gpkg, .nc or .xlsx.
            series: As for `axes`.
            frame: An index into `axes()["frames"]`. By default NetCDF has all, and the others the last, or the best
                steady state.
            cells: The number of cells along the longest side; by default 1000 for GeoTIFF, and 100 for NetCDF.
        """
        if (suffix := Path(file).suffix.lower()) not in SUFFIXES:
            raise InputError(f"'{file}' must end in one of {', '.join(SUFFIXES)}")
        if suffix != ".xlsx" and not self._outcome.fields:
            raise InputError("this run has tables but no fields: export it as .xlsx")
        with failing_as_one(self._comm):
            export(self._comm, self._run, None if suffix == ".xlsx" else self._fields(series), Path(file), frame, cells)

    def _saved(self, state: int | None = None, series: str | None = None) -> Saved:
        """Return the fields for another run to start from. Of steady states that is one, by default the best."""
        fields = self._fields(series)
        comm = self._comm
        state = (
            0 if state is None and fields.axis == "state" else -1 if state is None and fields.axis == "point" else state
        )
        if state is not None and not -len(fields.frames) <= state < len(fields.frames):
            raise InputError(f"the saved run has no state {state}: they run from 0 to {len(fields.frames) - 1}")
        frames = np.s_[:] if state is None else [state]

        def at(name: str, points: Array, holders: Comm) -> Array:
            if name not in fields.values:
                raise InputError(f"the saved run has no field '{name}'. {suggestion(name, fields.values)}")
            if points.shape[1] != fields.patch.dimension:
                raise InputError(f"the saved run is {fields.patch.dimension}D, and this case is {points.shape[1]}D")
            carry = transfer if holders.size == comm.size else transfer_to_all
            return carry(comm, fields.patch, fields.values[name][..., frames], points)

        return Saved(fields.frames[frames], fields.ages, fields.axis, fields.facts if state is None else {}, at)

    def __repr__(self) -> str:
        return printable("\n".join(answer(self._run) + [f"Note: {note}" for note in self.summary["notes"]]))

    def _repr_html_(self) -> str:
        page = html.escape(report_html(self._comm, self._run))
        return f'<iframe sandbox="allow-scripts" style="width:100%;height:42rem;border:0" srcdoc="{page}"></iframe>'


def _require_suffix(file: str | Path | None, suffix: str) -> None:
    if file and Path(file).suffix.lower() != suffix:
        raise InputError(f"'{file}' would be a {suffix[1:].upper()} file: end its name with {suffix}")


def open_run(folder: str | Path, *, comm: Comm | None = None) -> Result:
    """Open a finished run, on any number of ranks.

    Args:
        folder: Its run folder.
        comm: The ranks that share its fields; by default all.
    """
    comm = comm or MPI.COMM_WORLD
    with failing_as_one(comm):
        return Result(comm, *read_run(comm, Path(folder)))
