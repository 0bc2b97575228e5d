"""Which fields of a run are pictured, at which times or states, and their captions."""

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.output.figures.time_charts import path_axis
from fe_harvest.output.grids import thinned
from fe_harvest.output.labels import listed, number
from fe_harvest.output.run import Run, of_kind
from fe_harvest.output.seasons import closed_at

#: The most steady states that are drawn, and the most stops of a slider.
_MOST_STATES = 8
_MOST_STOPS = 48
#: An effort is at work above this share of its highest.
_AT_WORK = 0.05


def series_of(run: Run) -> str | None:
    return next((name for name in ("mesh", "path", "cycle", "states", "branch-0", "today") if name in run.fields), None)


def time_axis(run: Run, series: str) -> tuple[float, float | None]:
    """Return the time up to which a series is shown, and that from which its axis is logarithmic."""
    return path_axis(run) if series == "path" else (float(run.fields[series].frames[-1]), None)


def still_frames(run: Run, series: str) -> tuple[list[int], list[str]]:
    """Return the few frames that get a figure or a curve of their own, and their captions."""
    fields = run.fields[series]
    last = len(fields.frames) - 1
    if fields.axis == "point":
        return _captioned(run, series, sorted({0, last // 2, last}))
    if fields.axis == "state":
        return _captioned(run, series, list(range(min(last + 1, _MOST_STATES))))
    wanted = _moments(run, series, *time_axis(run, series))
    # A map of a season without fishing is blank. Without seasons, a low effort may well be the long run's.
    fished = _fished(run, series) if fields.patch.dimension > 1 and run.seasons else np.arange(last + 1)
    return _captioned(run, series, sorted({int(fished[np.argmin(abs(fields.frames[fished] - t))]) for t in wanted}), 2)


def _fished(run: Run, series: str) -> Array:
    """Return the frames in which some effort is at work, or all if there are none."""
    times = run.fields[series].frames
    table = run.tables.get(series, {})
    efforts = [abs(each) for each in of_kind(table, "effort").values()] if "time" in table else []
    at_work = [np.interp(times, table["time"], each) > _AT_WORK * each.max() for each in efforts]
    return np.flatnonzero(np.any(at_work, axis=0)) if np.any(at_work) else np.arange(len(times))


def first_stop(run: Run, series: str, frames: list[int]) -> int:
    """Return where a slider begins: at the best state, or with fishing in the middle of next year or of all."""
    fields = run.fields[series]
    if fields.axis in ("state", "point"):
        return 0 if fields.axis == "state" else len(frames) // 2
    times = fields.frames[frames]
    year = run.seasons or run.words.year
    distances = abs(times - (min(year, times[-1]) / 2 if year else times[len(frames) // 2]))
    return int(np.lexsort((distances, ~np.isin(frames, _fished(run, series))))[0])


def slider_frames(run: Run, series: str) -> tuple[list[int], list[str]]:
    """Return the frames that a slider stops at, and their captions."""
    fields = run.fields[series]
    count = len(fields.frames)
    if fields.axis not in ("point", "state"):
        count = max(1, int(np.searchsorted(fields.frames, time_axis(run, series)[0], side="right")))
    return _captioned(run, series, thinned(count, _MOST_STOPS).tolist())


def _moments(run: Run, series: str, end: float, log_from: float | None) -> list[float]:
    is_line = run.fields[series].patch.dimension == 1
    if series == "cycle":
        return [end * share for share in (0.25, 0.5, 0.75, 1)]
    if log_from:
        return [0, log_from, np.sqrt(log_from * end), end] if is_line else [log_from, end]
    if (period := run.period) and end > period:
        # Even shares of several periods could all fall in the same season.
        return [0, end - period * 2 / 3, end - period / 3, end] if is_line else [end - period / 2, end]
    return [end * share for share in ((0, 0.25, 0.6, 1) if is_line else (0.25, 1))]


def _captioned(run: Run, series: str, frames: list[int], digits: int = 3) -> tuple[list[int], list[str]]:
    summary = run.summary
    fields = run.fields[series]
    if summary["verb"] == "branch":
        at = run.tables[series]["parameter"]
        mean = ", mean of the cycle" * ("period" in run.case)
        places = [f"{summary['parameter']} = {number(float(value))}" for value in at]
        # A branch that turns has several states at one value.
        told = [place + f", point {frame}" * (places.count(place) > 1) for frame, place in enumerate(places)]
        return frames, [told[frame] + mean for frame in frames]
    if fields.axis != "state":
        words = run.words
        times = fields.frames[frames]
        seasons = (
            f", closed season for {listed(map(words.name, each))}" * bool(each) for each in closed_at(run, times)
        )
        return frames, [words.time(float(time), digits) + season for time, season in zip(times, seasons, strict=True)]
    states = summary.get("states", []) if summary["verb"] == "steady" else []
    return frames, [f"state {frame}, defect {states[frame].get('defect')}" if states else "" for frame in frames]
