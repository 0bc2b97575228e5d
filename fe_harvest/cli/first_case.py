"""The verb `init`: a commented case for a user's own water, with numbers that suit its size."""

import os
from pathlib import Path

import jinja2
import tomli_w

from fe_harvest.api.verbs import mesh
from fe_harvest.case.case import Case
from fe_harvest.numerics.parallel import Comm, largest, smallest

#: The growth rate and the carrying capacity in the template.
_GROWTH = 0.5
_CAPACITY = 2.0
#: The water is this many diffusion lengths across, so that the stock varies over it and a coarse mesh resolves that.
_LENGTHS_ACROSS = 5
#: The quota that is suggested, as a share of the highest sustained yield of a well-mixed stock.
_QUOTA = 0.5


def rounded(value: float, digits: int = 2) -> str:
    return repr(float(f"{value:.{digits}g}")).removesuffix(".0")


def quoted(text: str | int) -> str:
    """Return the text as a TOML value."""
    return tomli_w.dumps({"key": text}).removeprefix("key = ").rstrip("\n")


def first_case(water: Path, target: Path, choices: dict[str, str | int], comm: Comm) -> tuple[str, list[str]]:
    """Return the text of the case file `target`, and the notes from reading `water`.

    `choices` are keys of the domain.
    """
    # Fish that spread at once leave the cell size to the water's shape.
    stand_in = Case(
        model="spatial",
        domain={"file": water, **choices},
        species={"fish": {"initial": 1, "diffusion": 1e30}},
        controls={"effort": {"removal": {"fish": "effort"}}},
    )
    surveyed = mesh(stand_in, comm=comm)
    summary = surveyed.summary
    x = surveyed._fields().patch.points[:, 0]
    size = summary["measure"]
    shore = summary["boundaries"]["shore"]
    is_shoreline = "shoreline" in summary["mesh"]
    length = size ** (1 / summary["mesh"]["dimension"]) / _LENGTHS_ACROSS
    measures = f"{size:.5g} km² of water and {shore:.5g} km of shore; x and y are km east and north of its centre"
    template = Path(__file__).with_name("first_case.toml.jinja").read_text(encoding="utf-8")
    text = jinja2.Template(template, keep_trailing_newline=True).render(
        title=quoted(str(choices.get("feature", water.stem))),
        file=quoted(Path(os.path.relpath(water.resolve(), target.resolve().parent)).as_posix()),
        choices=[f"{key} = {quoted(value)}" for key, value in choices.items()],
        is_shoreline=is_shoreline,
        measures=measures if is_shoreline else f"the water measures {size:.5g}, and its shore {shore:.5g}",
        diffusion=rounded(_GROWTH * length**2),
        # The speed at which growth and diffusion bring fish to a shore.
        catchability=rounded(_GROWTH * length),
        middle=0 if is_shoreline else rounded((smallest(comm, x) + largest(comm, x)) / 2, 7),
        quota=rounded(_QUOTA * _GROWTH * _CAPACITY / 4 * size),
    )
    return text, summary["notes"]
