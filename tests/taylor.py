"""A Taylor test of the age family's gradient, on a model with every kind of term."""

import json

from mpi4py import MPI

import numpy as np

import fe_harvest as fh
from fe_harvest.case.continuous import ModelBuilder
from fe_harvest.families.age.functionals.cycle import Cycle
from fe_harvest.families.age.functionals.optimum import ascent_on
from fe_harvest.families.age.functionals.trajectory import Trajectory
from fe_harvest.families.age.resolution import Resolution

CASE = fh.Case(
    model="age",
    discount=0.3,
    age={"max": 1, "cells": 8},
    domain={"rectangle": [[0, 0], [2, 1]], "size": 0.25, "zones": {"east": "x > 1.1"}},
    totals={"P": "p * a", "Q": "q"},
    species={
        "p": {
            "diffusion": "0.1 + 0.1 * x",
            "mortality": "0.2 + 0.3 * Q + 0.5 * P + 0.1 * q",
            "fertility": "4 * (a > 0.3) / (1 + P)",
            "initial": "2 + cos(x) - a",
        },
        "q": {
            "diffusion": 0.05,
            "flow": ["0.5 + 0.2 * y", -0.1],
            "fixed": {"top": "1 + 0.1 * x - a"},
            "outflow": {"right": "0.6 * q - 0.1 * a"},
            "mortality": "0.3 * Q - 0.05 * p",
            "fertility": "2 * P / (0.2 + P)",
            "initial": "1 + y",
        },
    },
    controls={
        "u": {"on": "east", "min": 0, "max": 1, "removal": {"p": "u * p / (1 + p)"}, "profit": "u * p / (1 + p) - u^2"},
        "w": {
            "on": "left",
            "varies": ["time", "space"],
            "min": 0,
            "max": 1,
            "removal": {"q": "w * q"},
            "profit": "w * q",
            "cost": "w^2 * Q",
        },
        "r": {"min": 0, "max": 0.5, "removal": {"q": "r"}, "profit": "a * r"},
        "s": {"varies": ["time"], "min": 0, "max": 1, "stocking": {"p": "s"}, "cost": "s^2"},
    },
)


def orders(kind):
    """The observed orders of the Taylor remainder, and the value."""
    scheme = Resolution.stationary(ModelBuilder(CASE).model, MPI.COMM_WORLD).finest()
    functional = Trajectory(scheme, 0.43) if kind == "path" else Cycle(scheme, 2)
    layout, ascent = functional.layout, ascent_on(functional, 1.0, 0.0)
    wave = np.sin(3 * scheme.habitat.x.sum(axis=1))[:, None]
    shapes = [(block.shape, block.shape[1] > 1) for block in layout.blocks]
    direction = layout.pack(
        [
            np.cos(np.arange(s[0])[:, None, None] + np.arange(s[2])) * (wave if varied else 1) + 0.3
            for s, varied in shapes
        ]
    )
    here = ascent.evaluate(layout.pack(layout.start(0.4)))
    slope = ascent.inner(here.gradient, direction)
    remainders = [
        abs(ascent.evaluate(here.x + h * direction).value - here.value - h * slope) for h in (4e-3, 2e-3, 1e-3)
    ]
    return list(-np.diff(np.log2(remainders))), here.value


def main():
    found = orders("path")
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
