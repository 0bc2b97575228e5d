"""Dynamic programming for one well-mixed stock, whatever the shape of its profit and however many its controls.

It solves  discount·V = max over u of  profit + V′·drift  by upwind differences and policy iteration, with the controls
on a grid. Chattering between neighbouring stocks mixes efforts, so the value is the supremum that pulses approach.
The case's formulas are evaluated by Python itself.
"""

import itertools
import re

import numpy as np
from scipy.linalg import solve_banded

from . import Estimate

FUNCTIONS = {"exp": np.exp, "sqrt": np.sqrt, "sin": np.sin, "max": np.maximum, "min": np.minimum, "pi": np.pi}
CELLS = (400, 800, 1600)
LEVELS = {1: [241], 2: [97, 13]}  # of each control, by the number of controls. The best effort may be a small one.


def optimum(case):
    """None for a case with space, time or another stock."""
    if case["model"] != "spatial" or len(case["species"]) > 1 or {"domain", "horizon", "period"} & set(case):
        return None
    levels = LEVELS[len(case["controls"])]
    values = [_value(case, cells, levels) for cells in CELLS]
    extrapolated = 2 * np.array(values[1:]) - values[:-1]
    of_controls = abs(_value(case, CELLS[0], [count // 2 + 1 for count in levels]) - values[0])
    error = abs(np.diff(extrapolated)[0]) + abs(values[-1] - values[-2]) / 2 + of_controls
    return Estimate(float(extrapolated[-1]), float(error))


def _evaluated(case, formula, **known):
    names = FUNCTIONS | case["parameters"] | known
    for name, definition in case.get("definitions", {}).items():
        if set(re.findall(r"[a-zA-Z]+", definition)) <= set(names):
            names[name] = eval(definition.replace("^", "**"), {}, names)
    return eval(str(formula).replace("^", "**"), {}, names)


def _stocks(case, cells):
    """The nodes, and the number of the one that is the start. A pest's are in equal ratios."""
    (species,) = case["species"].values()
    start = _evaluated(case, species["initial"])
    floor = _evaluated(case, species.get("min", 0))
    top = 2.5 * case["parameters"]["K"]
    shares = np.linspace(0, 1, cells + 1)
    is_pest = floor == 0 and start > 0 and _profit(case, start, dict.fromkeys(case["controls"], 0.0)) < 0
    if is_pest:
        return np.append(start * 1e-7 ** (1 - shares), start * (top / start) ** shares[1:]), cells
    below = floor + (start - floor) * shares if start > floor else np.array([start])
    return np.append(below, start + (top - start) * shares[1:]), len(below) - 1


def _profit(case, v, efforts):
    return sum(_evaluated(case, control["profit"], v=v, **efforts) for control in case["controls"].values())


def _levels(case, name, count):
    control = case["controls"][name]
    kinks = [float(each) for each in re.findall(r"max\(E - ([\d.]+)", control["profit"])]
    top = _evaluated(case, control["max"])
    return np.union1d(np.linspace(0, top, count), [kink for kink in kinks if kink < top])


def _value(case, cells, levels):
    (species,) = case["species"].values()
    stocks, start = _stocks(case, cells)
    v = stocks[:, None]
    grid = np.array(
        list(itertools.product(*(_levels(case, *each) for each in zip(case["controls"], levels, strict=True))))
    )
    efforts = {name: each + 0 * v for name, each in zip(case["controls"], grid.T, strict=True)}
    for name, limit in case.get("limits", {}).items():
        efforts["e"] = _within(case, case["totals"][name], _evaluated(case, limit["max"]), v, efforts)
    removal = sum(_evaluated(case, each["removal"]["v"], v=v, **efforts) for each in case["controls"].values())
    drift = _evaluated(case, species["growth"], v=v) - removal
    gaps = np.diff(stocks)[:, None]
    up = np.vstack([np.maximum(drift[:-1], 0) / gaps, 0 * drift[:1]])
    down = np.vstack([0 * drift[:1], np.maximum(-drift[1:], 0) / gaps])
    profit = _profit(case, v, efforts) + 0 * drift
    # No policy takes the stock below the lowest node, unless every one does.
    profit[0] = np.where(drift[0] < min(drift[0].max(), 0), -1e30, profit[0])
    pace = _evaluated(case, case["discount"]) + up + down
    gain, up, down = profit / pace, up / pace, down / pace

    values = np.zeros(len(stocks))
    nodes = np.arange(len(stocks))
    for _ in range(len(stocks)):
        chosen = nodes, np.argmax(gain + up * np.roll(values, -1)[:, None] + down * np.roll(values, 1)[:, None], axis=1)
        bands = np.array([np.roll(-up[chosen], 1), np.ones(len(stocks)), np.roll(-down[chosen], -1)])
        previous, values = values, solve_banded((1, 1), bands, gain[chosen])
        if np.allclose(values, previous, rtol=1e-9, atol=1e-12):
            return values[start]
    raise RuntimeError("policy iteration did not settle")


def _within(case, total, most, v, efforts):
    """Each effort, lowered by bisection until the total keeps its limit."""
    low = 0 * efforts["e"]
    high = efforts["e"]
    for _ in range(20):
        middle = (low + high) / 2
        keeps = _evaluated(case, total, v=v, **efforts | {"e": middle}) <= most
        low = np.where(keeps, middle, low)
        high = np.where(keeps, high, middle)
    return np.where(_evaluated(case, total, v=v, **efforts) <= most, efforts["e"], low)
