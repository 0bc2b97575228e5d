"""The figures of a sweep: curves along one key, or a map over two."""

from collections.abc import Iterator

import numpy as np

from fe_harvest.output.figures.panels import COLOURS, Line, Panel
from fe_harvest.output.labels import capital, number
from fe_harvest.output.run import Run

#: With more values of the second key than this, it is a map.
_MOST_CURVES = 5
_NOT_DRAWN = ("error", "error_estimate", "standard_error")


def sweep_charts(run: Run) -> Iterator[Panel]:
    summary = run.summary
    if summary["verb"] != "sweep":
        return
    table = run.tables["runs"]
    varied = summary["varied"]
    shape = [len(values) for values in varied.values()]
    keys = list(varied)
    numeric = [key for key in keys if all(isinstance(value, int | float) for value in varied[key])]
    along = max(numeric or keys, key=lambda key: len(varied[key]))
    x = np.array(varied[along], dtype=float) if numeric else np.arange(1.0, len(varied[along]) + 1)
    x_label = along if numeric else f"the number of the value of {along}"
    others = [key for key in keys if key != along and len(varied[key]) > 1]
    labels = [
        ", ".join(f"{key} = {number(varied[key][i])}" for key, i in zip(others, place, strict=True))
        for place in np.ndindex(*(len(varied[key]) for key in others))
    ]
    is_map = len(others) == 1 and others[0] in numeric and len(labels) > _MOST_CURVES
    for header in (header for header in list(table)[len(keys) :] if header not in _NOT_DRAWN):
        values = np.asarray(table[header], dtype=float)
        if values.size != np.prod(shape) or not np.nan_to_num(values).any():
            continue
        rows = np.moveaxis(values.reshape(shape), keys.index(along), -1).reshape(-1, len(x))[:, np.argsort(x)]
        title = capital(run.words.label(header))
        if is_map:
            y = np.array(varied[others[0]], dtype=float)
            image = (np.sort(x), np.sort(y), rows[np.argsort(y)])
            yield Panel(title, along, others[0], image=image, scale_label=run.words.axis(header))
            continue
        style = "-" if numeric and len(x) > 1 else "dot"
        lines = [Line(np.sort(x), row, label, style) for label, row in zip(labels, rows, strict=True)]
        part = f" (the first {len(COLOURS)} of {len(lines)} curves)" * (len(lines) > len(COLOURS))
        yield Panel(f"{title} against {along}{part}", x_label, run.words.axis(header), lines[: len(COLOURS)])
