"""The figures of a comparison: curves on shared axes, and maps of the difference from the first run."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fe_harvest.numerics.parallel import Comm, gathered
from fe_harvest.numerics.patch import transfer
from fe_harvest.output.figures.maps import Pictures
from fe_harvest.output.figures.panels import Line, Panel
from fe_harvest.output.figures.probe import Probe
from fe_harvest.output.figures.time_charts import path_axis
from fe_harvest.output.labels import capital, split
from fe_harvest.output.words.scenario import KINDS, Scenario

#: Two waters are the same if their extents agree to this share. A simplified shore moves them a little.
_SAME_EXTENT = 0.02


def curves(scenarios: list[Scenario]) -> Iterator[Panel]:
    timed = [(i, each) for i, each in enumerate(scenarios) if each.over_time]
    if not timed:
        return
    words = timed[0][1].run.words
    axes = [path_axis(each.run) if "time" in each.run.tables.get("path", {}) else (np.inf, None) for _, each in timed]
    end = max(end for end, _ in axes)
    log_from = axes[0][1] if all(log for _, log in axes) else None
    headers = dict.fromkeys(h for _, each in timed for h in each.over_time if split(h)[0] in KINDS)
    for header in sorted(headers, key=lambda header: KINDS.index(split(header)[0])):
        tables = [(colour, each.name, each.over_time) for colour, each in timed if header in each.over_time]
        lines = [
            Line(table["time"][table["time"] <= end], table[header][table["time"] <= end], name, colour=colour)
            for colour, name, table in tables
        ]
        title = f"{capital(words.label(header))} over time" + f", {lines[0].label}" * (len(lines) == 1)
        yield Panel(title, words.axis("time"), words.axis(header), lines, log_from=log_from)


def in_space(comm: Comm, scenarios: list[Scenario]) -> tuple[list[Panel], list[str]]:
    """Return the panels, and a note on each run that has no map. All ranks must call it."""
    drawn = [
        Pictures(comm, each.run.fields[each.series], each.run.words) if each.series else None for each in scenarios
    ]
    if not (base := drawn[0]) or not base.dimension:
        return [], []
    if base.dimension == 1:
        return list(_profiles(scenarios, drawn)), []
    found: list[Panel] = []
    notes = []
    reach = _SAME_EXTENT * base.extent
    for scenario, other in zip(scenarios[1:], drawn[1:], strict=True):
        if other and other.dimension == base.dimension and np.allclose(other.box, base.box, rtol=0, atol=reach):
            found += _differences(scenarios[0], base, scenario, other)
        else:
            notes.append(f"{scenario.name} is not in the water of {scenarios[0].name}, so no difference is mapped.")
    return found, notes


def _compared(pictures: Pictures) -> list[str]:
    return [name for name in pictures.names if split(name)[0] in ("stock", "effort") and pictures.acts_in_water(name)]


def _profiles(scenarios: list[Scenario], drawn: list[Pictures | None]) -> Iterator[Panel]:
    panels: dict[str, Panel] = {}
    for colour, (scenario, pictures) in enumerate(zip(scenarios, drawn, strict=True)):
        if pictures and pictures.dimension == 1:
            ((x,), probe) = pictures.raster
            words = pictures.words
            for name in _compared(pictures):
                empty = Panel(f"{capital(words.label(name))} along the water", words.axis("x"), words.axis(name))
                line = Line(x, probe(scenario.field(name)), scenario.name, colour=colour)
                panels.setdefault(name, empty).lines.append(line)
    yield from panels.values()


def _differences(first: Scenario, base: Pictures, scenario: Scenario, other: Pictures) -> Iterator[Panel]:
    fields = base.fields
    theirs = other.fields
    for name in _compared(base):
        on_shore = name in fields.outlines
        if name not in theirs.values or on_shore != (name in theirs.outlines):
            continue
        panel = base.map(name, 0, f": {scenario.name} less {first.name}")
        if on_shore:
            # The two may fish different stretches of the shore.
            shore = fields.outlines["shore"]
            change = transfer(base.comm, theirs.patch, scenario.field(name), fields.patch.points) - first.field(name)
            panel.coloured = (
                gathered(base.comm, fields.patch.points[shore]),
                gathered(base.comm, change[shore].mean(axis=1)),
            )
        else:
            # Each run is read on its own cells, since their zones may differ.
            (x, y), probe = base.raster
            change = Probe(base.comm, theirs, probe.points)(scenario.field(name)) - probe(first.field(name))
            panel.image = (x, y, change.reshape(len(x), len(y)).T)
        yield replace(panel, is_signed=True, closed=None, scale_label=f"change in {panel.scale_label}")
