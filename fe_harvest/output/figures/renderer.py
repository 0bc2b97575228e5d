"""The child process of `scene.render`. It reads a folder and writes a PNG for each frame."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib.ticker import MaxNLocator


def _curve(plotter: Any, scene: dict[str, Any], x: Any, values: Any, frame: int) -> None:
    order = np.argsort(x)
    chart = pyvista.Chart2D(x_label=scene["axes"][0], y_label=scene["label"])
    chart.line(x[order], values[frame][order], color="#1f6f9f", width=3)
    margin = 0.05 * np.ptp(values) + 1e-3 * abs(values).max() + 1e-12
    chart.y_range = [values.min() - margin, values.max() + margin]
    chart.title = scene["captions"][frame]
    plotter.add_chart(chart)


def _frame(plotter: Any, axes: list[str], points: Any, stretch: Any) -> None:
    """Draw axes that end on round numbers, since VTK spaces its labels evenly between the ends."""
    lengths = np.ptp(points, axis=0) * stretch
    ticks = [
        MaxNLocator(max(1, round(8 * length / lengths.max())), steps=[1, 2, 5, 10]).tick_values(min(along), max(along))
        for along, length in zip(points.T[: len(axes)], lengths, strict=False)
    ]
    ticks += [[0.0, 0.0]] * (3 - len(axes))
    ranges = np.array([[along[0], along[-1]] for along in ticks]).round(12) + 0.0
    options: dict[str, Any] = {f"{axis}title": title for axis, title in zip("xyz", axes, strict=False)}
    options |= {f"n_{axis}labels": len(along) for axis, along in zip("xyz", ticks, strict=True)}
    plotter.show_bounds(
        bounds=(ranges * stretch[:, None]).ravel(),
        axes_ranges=ranges.ravel(),
        location="outer",
        fmt="%.4g",
        font_size=12,
        show_zaxis=len(axes) == 3,
        use_3d_text=False,
        **options,
    )


def _surface(plotter: Any, scene: dict[str, Any], data: Any, frame: int) -> None:
    points = data["points"]
    axes = scene["axes"]
    stretch = np.ones(3)
    if scene["stretch"]:
        # Age has its own unit, so it is drawn as long as suits the picture.
        sizes = np.ptp(points, axis=0)
        stretch[len(axes) - 1] = 0.6 * sizes[: len(axes) - 1].max() / sizes[len(axes) - 1]
    grid = pyvista.UnstructuredGrid({scene["cell_type"]: data["cells"]}, points * stretch)
    values = data["values"]
    if "shore" in data:
        plotter.add_mesh(grid, color="#dde6eb", lighting=False)
        grid = pyvista.line_segments_from_points(np.pad(data["shore"], ((0, 0), (0, 1))))
        values = data["shore_values"].T
    bar = {"title": scene["label"] + "\n", "fmt": "%.3g", "position_x": 0.2, "position_y": 0.02}
    plotter.add_mesh(
        grid,
        scalars=values[frame],
        clim=(values.min(), values.max()),
        scalar_bar_args=bar,
        line_width=6,
        lighting=len(axes) == 3,
        ambient=0.3 * (len(axes) == 3),
    )
    _frame(plotter, axes, points, stretch)
    plotter.add_text(scene["captions"][frame], font_size=12)
    plotter.view_xy() if len(axes) == 2 else plotter.view_isometric()
    # Only a long, low picture leaves room for the colour bar at full size.
    width, height = np.ptp(grid.points, axis=0)[:2]
    plotter.camera.zoom(1.05 if len(axes) == 2 and height < width / 3 else 0.75)


def main(folder: Path) -> None:
    scene = json.loads((folder / "scene.json").read_text())
    data = dict(np.load(folder / "grid.npz"))
    for frame in range(len(data["values"])):
        plotter = pyvista.Plotter(off_screen=not scene["window"], window_size=[900, 680])
        if len(scene["axes"]) == 1:
            _curve(plotter, scene, data["points"][:, 0], data["values"], frame)
        else:
            _surface(plotter, scene, data, frame)
        plotter.show(screenshot=folder / f"{frame:04}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
