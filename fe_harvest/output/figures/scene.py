"""Pictures and animations by PyVista.

They are rendered in a child process, because a missing OpenGL driver crashes its process.
"""

import io
import json
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

import numpy as np
import vtkmodules
from PIL import Image

from fe_harvest.errors import InputError, suggestion
from fe_harvest.numerics.parallel import Array, Comm, unlimited
from fe_harvest.numerics.patch import merge
from fe_harvest.output.grids import Grid, thinned, with_time_as_space
from fe_harvest.output.labels import Wording, number
from fe_harvest.problem.outcome import Fields
from fe_harvest.runtime.releases import require_release


class _Scene(TypedDict):
    label: str
    axes: list[str]
    captions: list[str]
    cell_type: int
    #: Whether the axes are scaled to a cube, because one of them is age.
    stretch: bool


def _job(
    comm: Comm, fields: Fields, name: str, frames: list[int], label: str
) -> tuple[_Scene, dict[str, Array]] | None:
    """Return what the renderer needs, on rank 0."""
    if name not in fields.values:
        raise InputError(f"there is no field '{name}'. {suggestion(name, fields.values)}")
    dimension = fields.patch.dimension
    has_ages = fields.ages is not None
    pieces = unlimited(comm).gather((fields.patch, fields.values[name][..., frames]))
    if pieces is None:
        return None
    patch, values = merge(pieces if dimension else pieces[:1])
    whole = replace(fields, patch=patch, frames=fields.frames[frames], values={name: values})
    axes = [*"xyz"[:dimension], *["age"] * (has_ages and dimension < 3)]
    captions = [f"{fields.axis} {number(float(frame), 3)}" * (len(fields.frames) > 1) for frame in whole.frames]
    grid = Grid(whole, 30 if dimension == 2 else 200)
    stack = np.array([grid.arrays(frame)[name] for frame in range(len(frames))])
    arrays = {"points": grid.points, "cells": grid.cells, "values": stack}
    return {
        "label": label,
        "axes": axes,
        "captions": captions,
        "cell_type": grid.cell_type,
        "stretch": has_ages and dimension < 3,
    }, arrays


def _shore(comm: Comm, fields: Fields, name: str, frames: list[int]) -> dict[str, Array]:
    """Return the segments on which a shore's effort lives, with their values. On the surface it would be a hairline."""
    if name not in fields.outlines or fields.ages is not None:
        return {}
    ends = fields.outlines[name].ravel()
    pieces = unlimited(comm).gather((fields.patch.points[ends], fields.values[name][ends, 0][:, frames])) or ()
    return dict(zip(("shore", "shore_values"), map(np.concatenate, zip(*pieces, strict=True)), strict=False))


def render(
    comm: Comm, fields: Fields, name: str, frame: int | None, words: Wording, window: bool = False
) -> list[Image.Image]:
    """Render one frame, or with None up to 40. All ranks must call it, and rank 0 gets the images if it succeeds."""
    require_release("VTK", vtkmodules.__version__)
    flat = not fields.patch.dimension and len(fields.frames) > 1 and frame is not None
    count = len(fields.frames)
    if not fields.patch.dimension and fields.ages is None and not flat:
        what = "a curve over time, which `plot` draws" if count > 1 else "one number, which the summary gives"
        raise InputError(f"the stock is well mixed, so '{name}' is {what}")
    if frame is not None and not -count <= frame < count:
        raise InputError(f"there is no frame {frame}: the run has {count}")
    frames = [0] if flat else list(thinned(count, 40)) if frame is None else [frame]
    job = _job(comm, with_time_as_space(fields) if flat else fields, name, frames, words.axis(name))
    shore = _shore(comm, fields, name, frames)
    if job is None:
        return []
    scene = job[0]
    arrays = job[1] | shore
    if flat:
        scene["axes"][0] = fields.axis
    scene["axes"] = [words.axis(axis) for axis in scene["axes"]]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savez(folder / "grid.npz", allow_pickle=False, **arrays)
        (folder / "scene.json").write_text(json.dumps({**scene, "window": window}))
        script = Path(__file__).with_name("renderer.py")
        try:
            done = subprocess.run(
                [sys.executable, "-P", script, folder], capture_output=True, text=True, timeout=None if window else 600
            )
            failure = done.stderr[-300:] if done.returncode else None
        except (OSError, subprocess.TimeoutExpired) as error:
            failure = str(error)
        if failure is not None:
            warnings.warn(
                f"PyVista could not render. Without a screen it needs libosmesa6 or libegl1. {failure}", stacklevel=3
            )
            return []
        return [Image.open(io.BytesIO(file.read_bytes())) for file in sorted(folder.glob("*.png"))]
