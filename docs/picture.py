"""Redraws the pictures of the README and the manual from runs of the examples: python docs/picture.py"""

import subprocess
import sys
import tempfile
from pathlib import Path

import fe_harvest as fh  # isort: skip

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

FOLDER = Path(__file__).with_name("pictures")
#: The pixels of the lake's maps, and its harbours, in km.
X, Y = np.meshgrid(np.linspace(-12, 12.5, 400), np.linspace(-7.8, 8, 260))
PIXELS = np.column_stack([X.ravel(), Y.ravel()])
HARBOURS = np.array([(-11, 0), (6, 7), (10, -3.5)])
#: The spawning closure, in years.
CLOSED = (0.25, 0.42)


def save(figure: Figure, name: str) -> None:
    figure.savefig(FOLDER / f"{name}.png", dpi=100, bbox_inches="tight", pil_kwargs={"optimize": True})


def yearly_mean(run: fh.Result, name: str) -> np.ndarray:
    """Of a field through the run's last year, at the pixels."""
    times = run.axes()["frames"]
    last = times >= times[-1] - 1
    values = run.sample(name, PIXELS)[:, 0, last]
    return (np.trapezoid(values, times[last]) / np.ptp(times[last])).reshape(X.shape)


def lake_map(axes: Axes, values: np.ndarray, title: str, unit: str, colours: str, **scale: float) -> None:
    image = axes.pcolormesh(X, Y, values, cmap=colours, **scale)
    axes.contour(X, Y, np.isnan(values), [0.5], colors="0.25", linewidths=0.8)
    axes.set(title=title, aspect="equal")
    axes.set_axis_off()
    axes.figure.colorbar(image, ax=axes, label=unit, location="bottom", shrink=0.7, aspect=30)


def first() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for words in (["examples", "perch"], ["init", "lake.geojson", "--to", "first.toml"]):
            subprocess.run([sys.executable, "-m", "fe_harvest", *words], cwd=folder, check=True)
        stock = fh.steady(Path(folder, "first.toml")).sample("stock_fish", PIXELS).reshape(X.shape)
    figure, axes = plt.subplots(figsize=(4.5, 3.8), layout="constrained")
    lake_map(axes, stock, "The best long-run stock", "t/km²", "YlGnBu")
    save(figure, "first")


def perch() -> None:
    run = fh.solve("perch")
    figure, (effort, stock, catch) = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    lake_map(effort, yearly_mean(run, "effort_boats"), "Where to fish", "boat-days/km² a year (○ harbours)", "YlOrRd")
    effort.plot(*HARBOURS.T, "o", color="white", markeredgecolor="black")
    effort.annotate("reserve", (-3, -6), (-11, -7), arrowprops={"arrowstyle": "-"})
    lake_map(stock, yearly_mean(run, "stock_perch"), "The stock that this keeps", "t/km²", "YlGnBu")
    path, years = run.tables["path"], 6
    catch.plot(path["time"], path["catch_perch"])
    for year in range(years):
        catch.axvspan(*np.add(year, CLOSED), color="0.9", label=None if year else "closed for spawning")
    catch.set(title="When to fish: rebuild, then take the quota", xlabel="years from today", xlim=(0, years))
    catch.set(ylabel="catch (t per year)", ylim=(0, 1.25 * path["catch_perch"].max()))
    catch.legend(loc="upper left")
    save(figure, "perch")


def decision() -> None:
    today = yearly_mean(fh.steady("perch"), "stock_perch")
    options = {"A quota of 50 t": {"quota": 50}, "The reserve opened": {"controls.boats.on": "domain"}}
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    for axes, (title, changes) in zip(panels, options.items(), strict=True):
        change = yearly_mean(fh.steady(fh.load("perch", changes)), "stock_perch") - today
        lake_map(axes, change, title, "change in the stock (t/km²)", "RdBu", vmin=-0.2, vmax=0.2)
    save(figure, "decision")


def rebuilding() -> None:
    run = fh.solve(fh.load("halibut", {"species.fish.initial": 20e6}))
    path, (switch,) = run.tables["path"], run.summary["switches"]["effort"]
    curves = {
        "effort (thousands)": path["effort_effort"] / 1e3,
        "stock (thousand t)": path["stock_fish"] / 1e6,
        "shadow price (dollars per kg)": path["shadow_price_fish"],
    }
    figure, panels = plt.subplots(1, 3, figsize=(9, 2.6), layout="constrained")
    for axes, (title, curve) in zip(panels, curves.items(), strict=True):
        axes.plot(path["time"], curve)
        axes.axvspan(switch["time"], 5, color="0.92")
        axes.text(0.7, 0.08, "singular arc", ha="center", transform=axes.transAxes)
        axes.set(title=title, xlabel="years from today", xlim=(0, 5), ylim=(0, None))
    save(figure, "rebuilding")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    first()
    perch()
    decision()
    rebuilding()
