"""The child process of `scene.render`. It reads a folder and writes a PNG for each frame."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista


def _curve(plotter: Any, scene: dict[str, Any], x: Any, values: Any, frame: int) -> None:
    order, chart = np.argsort(x), pyvista.Chart2D(x_label=scene["axes"][0], y_label=scene["label"])
    chart.line(x[order], values[frame][order], color="#1f6f9f", width=3)
    margin = 0.05 * np.ptp(values) + 1e-3 * abs(values).max() + 1e-12
    chart.y_range, chart.title = [values.min() - margin, values.max() + margin], scene["captions"][frame]
    plotter.add_chart(chart)


def _surface(plotter: Any, scene: dict[str, Any], data: Any, frame: int) -> None:
    points, axes = data["points"].copy(), scene["axes"]
    ranges = np.column_stack([points.min(axis=0), points.max(axis=0)])
    if scene["stretch"]:
        # Age has its own unit, so it is drawn as long as suits the picture.
        sizes = np.ptp(points, axis=0)
        points[:, len(axes) - 1] *= 0.6 * sizes[: len(axes) - 1].max() / sizes[len(axes) - 1]
    grid = pyvista.UnstructuredGrid({scene["cell_type"]: data["cells"]}, points)
    bar = {"title": scene["label"] + "\n", "fmt": "%.3g", "position_x": 0.2, "position_y": 0.02}
    plotter.add_mesh(
        grid,
        scalars=data["values"][frame],
        clim=(data["values"].min(), data["values"].max()),
        scalar_bar_args=bar,
        lighting=len(axes) == 3,
        ambient=0.3 * (len(axes) == 3),
    )
    titles = {f"{axis}title": title for axis, title in zip("xyz", [*axes, "z"], strict=False)}
    plotter.show_bounds(
        axes_ranges=ranges.ravel().round(9) + 0.0,
        location="outer",
        fmt="%.3g",
        font_size=12,
        show_zaxis=len(axes) == 3,
        use_3d_text=False,
        **titles,
    )
    plotter.add_text(scene["captions"][frame], font_size=12)
    plotter.view_xy() if len(axes) == 2 else plotter.view_isometric()
    plotter.camera.zoom(1.05 if len(axes) == 2 else 0.75)


def main(folder: Path) -> None:
    scene, data = json.loads((folder / "scene.json").read_text()), dict(np.load(folder / "grid.npz"))
    for frame in range(len(data["values"])):
        plotter = pyvista.Plotter(off_screen=not scene["window"], window_size=[900, 680])
        if len(scene["axes"]) == 1:
            _curve(plotter, scene, data["points"][:, 0], data["values"], frame)
        else:
            _surface(plotter, scene, data, frame)
        plotter.show(screenshot=folder / f"{frame:04}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
