"""A run's fields on an even grid in real coordinates, as an xarray dataset."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Comm, largest, smallest
from fe_harvest.output.figures.probe import Probe
from fe_harvest.output.run import Run
from fe_harvest.problem.outcome import Fields
from fe_harvest.runtime.resources import require_memory

if TYPE_CHECKING:
    import xarray


class Placement(NamedTuple):
    """The system of what is exported, if it is known, and how many of its units make one of the mesh's."""

    crs: str | None
    scale: float


def placement_of(run: Run) -> Placement:
    """A lake's own plane is written in metres, which every GIS takes."""
    mesh = run.summary.get("mesh", {})
    if own := (mesh["shoreline"]["projection"] if "shoreline" in mesh else mesh.get("projection")):
        return Placement(own.replace("+units=km", "+units=m"), 1000.0)
    return Placement(run.case.get("domain", {}).get("crs"), 1.0)


def on_grid(comm: Comm, run: Run, fields: Fields, cells: int) -> "xarray.Dataset":
    """Return the fields at the centres of so many cells along the longest side. All ranks must call it, and get it."""
    import xarray

    if cells < 2:
        raise InputError("`cells` must be at least 2")
    crs, scale = placement_of(run)
    fields = fields.shown()
    box = np.array([[end(comm, axis) for end in (smallest, largest)] for axis in fields.patch.points.T]).reshape(-1, 2)
    step = np.ptp(box, axis=1).max(initial=0.0) / cells
    axes = {
        name: low + step * (np.arange(np.ceil((high - low) / step - 1e-9)) + 0.5)
        for name, (low, high) in zip("xyz", box, strict=False)
    }
    # What lives on the shore has no area, and goes into a GeoPackage instead.
    kept = {name: values for name, values in fields.values.items() if name not in fields.outlines}
    shape = [len(each) for each in axes.values()]
    needed = 24.0 * np.prod(shape, dtype=float) * sum(np.prod(each.shape[1:]) for each in kept.values())
    require_memory(comm, needed, "the fields on this grid", "Ask for fewer `cells`, or for one `frame`")
    if axes:
        points = np.column_stack([each.ravel() for each in np.meshgrid(*axes.values(), indexing="ij")])
        probe = Probe(comm, fields, points)
        kept = {name: probe.field(name) for name in kept}
    first_year = run.words.first_year if fields.axis == "time" else None
    coordinates: dict[str, Any] = {name: scale * each for name, each in axes.items()} | {fields.axis: fields.frames}
    coordinates |= {} if first_year is None else {"year": (fields.axis, first_year + fields.frames)}
    coordinates |= {} if fields.ages is None else {"age": fields.ages}
    dataset = xarray.Dataset(coords=coordinates, attrs={"title": run.summary["title"], "Conventions": "CF-1.8"})
    for name, values in kept.items():
        array = xarray.DataArray(values.reshape(*shape, *values.shape[1:]), dims=[*axes, "age", fields.axis])
        array = array if values.shape[1] > 1 else array.isel(age=0)
        dataset[name] = array.transpose(fields.axis, ..., *reversed(axes))
        dataset[name].attrs = {"long_name": run.words.label(name)} | (
            {"units": unit} if (unit := run.words.unit(name)) else {}
        )
    if crs and len(axes) > 1:
        _georeference(dataset, crs)
    return dataset


def _georeference(dataset: "xarray.Dataset", crs: str) -> None:
    import pyproj

    system = pyproj.CRS.from_user_input(crs)
    for array in dataset.data_vars.values():
        array.attrs["grid_mapping"] = "crs"
    dataset["crs"] = ((), 0, system.to_cf())
    for attributes in (each for each in system.cs_to_cf() if each.get("axis") in ("X", "Y")):
        dataset[attributes["axis"].lower()].attrs = attributes
