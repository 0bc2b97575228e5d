"""The command's verbs and flags. It imports nothing heavy, so that `--help` is quick."""

import argparse
import math
import re
import tomllib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from fe_harvest import __version__
from fe_harvest.errors import InputError, suggestion

#: The verbs that run a case, each with its purpose and an example.
VERBS = {
    "solve": ("find the optimal policy from the initial stock", "solve lake --set c=0.5"),
    "steady": ("find the best optimal steady state", "steady coast --all"),
    "branch": ("follow the steady state as a parameter changes", "branch shallow-lake --parameter b --to 0.8 --switch"),
    "compete": ("find what competing players, or free entry, would do", "compete two-shores"),
    "periodic": ("compare constant with periodic or pulse fishing", "periodic selective --max-period 10"),
    "simulate": ("run a given policy", 'simulate coast --control "k=0.05*(t>2)"'),
    "skiba": (
        "find the initial stock at which two targets tie",
        "skiba shallow-lake --set b=0.65 --parameter species.P.initial --to 1.2",
    ),
    "fit": ("estimate parameters from catches and surveys", "fit surveyed"),
    "tune": ("find the best harvest rule under good and bad years", "tune good-years --replicates 500"),
    "mesh": ("build and picture the mesh", "mesh lake --set domain.size=0.5"),
}
#: The other verbs.
TOOLS = {
    "sweep": (
        "run a verb at every combination of some values",
        "sweep steady coast --vary c=0.1:0.5:5 --vary rho=0.03,0.1",
    ),
    "init": ("write a first case for your own lake, or for your catches", "init my-lake.geojson"),
    "report": ("draw the report of a stored run, or its figures for a paper", "report runs/lake-solve --figures pdf"),
    "compare": ("put stored runs side by side", "compare runs/lake-solve runs/lake-solve-2"),
    "export": ("write a stored run for a GIS or a spreadsheet", "export runs/lake-solve --to lake.tif"),
    "examples": ("list the bundled cases, or copy one out to edit", "examples lake"),
    "schema": ("print the JSON Schema of case files, for editors", "schema > case.schema.json"),
    "doctor": ("check the installation, MPI included", "doctor"),
}


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")


def assignment(text: str) -> tuple[str, object]:
    """Parse KEY=VALUE, where the value is TOML if it can be, and else text such as a formula or a path."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got '{text}'")
    try:
        parsed = tomllib.loads(f"value = {value}")
    except (ValueError, RecursionError):
        return key, value
    return key, parsed["value"] if len(parsed) == 1 and isinstance(
        parsed["value"], int | float | str | list | dict
    ) else value


def parameter_range(text: str) -> tuple[str, float, float]:
    key, _, ends = text.partition("=")
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=LOW:HIGH, got '{text}'") from None
    return key, low, high


def varied(text: str) -> tuple[str, list[object]]:
    """Parse KEY=LOW:HIGH:COUNT, or KEY=A,B with numbers or text."""
    key, _, values = (part.strip() for part in text.partition("="))
    if key and re.fullmatch(r"[^,:]+:[^,:]+:\s*\d{1,6}", values):
        with suppress(ValueError):
            low, high, count = map(float, values.split(":"))
            if count > 1 and math.isfinite(low + high):
                return key, [float(f"{low + (high - low) * step / (count - 1):.12g}") for step in range(int(count))]
    elif key and values and ":" not in values:
        listed = assignment(f"{key}=[{values}]")[1]
        return key, listed if isinstance(listed, list) else [
            assignment(f"{key}={each}")[1] for each in values.split(",")
        ]
    raise argparse.ArgumentTypeError(f"expected KEY=LOW:HIGH:COUNT with a count above 1, or KEY=A,B; got '{text}'")


def share_of_runs(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)):
        raise argparse.ArgumentTypeError(f"expected a share such as 3/10, got '{text}'")
    return int(found[1]), int(found[2])


def _own_flags(verb: str, add: Callable[..., object]) -> None:
    """`add` is the `add_argument` of the verb's parser."""
    if verb == "branch":
        add("--compete", action="store_true", help="follow the players' Nash equilibrium, not the optimum")
    if verb in ("compete", "branch"):
        add("--open-access", action="store_true", help="let effort enter until it earns nothing")
    if verb in ("solve", "compete"):
        add("--tolerance", type=float, metavar="SHARE", help="refine until the error is below this share of the value")
    if verb == "solve":
        add("--quick", action="store_true", help="take the first local optimum, without checks or an error estimate")
    if verb in ("solve", "steady"):
        add("--all", action="store_true", dest="search", help="search more thoroughly (spatial and age models)")
    if verb in ("branch", "skiba"):
        add("--parameter", required=True, metavar="NAME", help="the parameter or dotted key to vary, from its value")
        add("--to", required=True, type=float, metavar="VALUE", help="the other end of its range")
        add("--second", metavar="NAME", help="follow each special point in this parameter too, from its value")
        add("--second-to", type=float, metavar="VALUE", help="the other end of the second parameter's range")
    if verb == "branch":
        add(
            "--switch",
            action="store_true",
            help="follow side branches and cycles (spatial); seek all Hopf points (age)",
        )
    if verb == "periodic":
        add("--period", type=float, help="test and optimise this one period")
        add("--max-period", type=float, metavar="PERIOD", help="try periods up to this (default: the greatest age)")
        add("--parameter", metavar="NAME", help="find where pulses overtake constant effort as this varies (cohort)")
        add("--to", type=float, metavar="VALUE", help="the other end of its range")
    if verb in ("solve", "steady", "periodic"):
        purpose = f"also choose this parameter, for most {'value' if verb == 'solve' else 'profit'}; may be repeated"
        add("--optimise", type=parameter_range, action="append", metavar="NAME=LOW:HIGH", help=purpose)
    if verb == "simulate":
        purpose = "a control's policy; for cohorts also a list that repeats"
        add("--control", type=assignment, action="append", default=[], metavar="NAME=FORMULA", help=purpose)
        add("--policy", metavar="RUN", help="replay the policy of this run folder")
    if verb in ("simulate", "tune"):
        purpose = "follow [rule] through so many random futures" + " (default: 500, or 20 in a water)" * (
            verb == "tune"
        )
        add("--replicates", type=int, metavar="N", help=purpose)
        add("--random-seed", type=int, metavar="N", help="draw other futures (default: 0)")
    if verb != "fit":
        add("--fit", metavar="RUN", help="take the parameters and today's stock from this run of `fit`")
    if verb in ("solve", "simulate", "compete", "tune"):
        add("--start", metavar="RUN", help="take the initial stock from this run folder")
    if verb in ("solve", "steady", "branch"):
        add("--seed", metavar="RUN", help="take the first guess from this run folder, which may be on a coarser mesh")
    if verb in ("solve", "steady", "branch", "simulate", "compete"):
        add("--state", type=int, metavar="N", help="which state or point of that run, from 0")


def _common_flags(add: Callable[..., object]) -> None:
    add("--set", type=assignment, action="append", default=[], metavar="KEY=VALUE", help="change a parameter or a key")
    add("--out", metavar="DIR", help="the run folder (default: a new one under runs/)")
    add("--json", action="store_true", help="print only the summary, as JSON")
    add("--resume", action="store_true", help="go on from the run folder's checkpoint")
    add("--overwrite", action="store_true", help="replace an earlier run in the run folder")
    add("--checkpoint-seconds", type=float, default=10.0, metavar="S", help="time between checkpoints (default: 10)")
    add("--no-report", action="store_true", help="draw no report; `fe-harvest report RUN` draws it later")
    add("--quiet", action="store_true", help="show no progress")


def _sweep_flags(add: Callable[..., object]) -> None:
    add("--vary", type=varied, action="append", required=True, metavar="KEY=VALUES", help="LOW:HIGH:COUNT, or A,B")
    add("--slurm", type=int, metavar="JOBS", help="run nothing, and write the script of a job array of this size")
    add("--part", type=share_of_runs, metavar="I/N", help="make only this share of the runs, as such a job does")


def _tool_flags(tool: str, add: Callable[..., object]) -> None:
    if tool == "init":
        add("water", metavar="FILE", help="a shoreline or a mesh; or a table of year, catch and index")
        add("--to", metavar="CASE", help="the case file to write (default: here, named like that file)")
        add("--feature", metavar="NAME", help="which lake of several, by name or by number from 1")
        add("--crs", metavar="CODE", help="the coordinate system, if the file lacks it: EPSG:32632")
    if tool == "report":
        add("run", metavar="RUN", help="a run folder")
        add("--figures", choices=("pdf", "svg", "png"), help="also write each figure to a file of this format")
    if tool == "compare":
        add("runs", nargs="+", metavar="RUN", help="run folders; the others are held against the first")
        add("--out", metavar="DIR", help="where to write the page and the table (default: a new folder under runs/)")
        add("--overwrite", action="store_true", help="replace an earlier comparison in that folder")
    if tool == "export":
        add("run", metavar="RUN", help="a run folder")
        add("--to", required=True, metavar="FILE", help="the file to write: .tif, .gpkg, .nc or .xlsx")
        add("--series", metavar="NAME", help="which of the run's series of fields")
        add("--frame", type=int, metavar="N", help="which time or state, from 0 (default: the last; all for .nc)")
        add("--cells", type=int, metavar="N", help="cells along the longest side (default: 1000; 100 for .nc)")
        add("--overwrite", action="store_true", help="replace that file")
    if tool == "examples":
        add("name", nargs="?", metavar="NAME", help="the example to copy")
        add("--to", default=".", metavar="DIR", help="where to put it (default: here)")


def _arguments_of(verb: str, add: Callable[..., object]) -> None:
    if verb in TOOLS:
        _tool_flags(verb, add)
        return
    add("case", metavar="CASE", help="a case file, or a name from `fe-harvest examples`")
    _own_flags(verb, add)
    _common_flags(add)


def parser() -> Parser:
    main = Parser(
        prog="fe-harvest",
        description="Optimal harvesting of spatial, age-structured and cohort stocks. Runs alone or under mpirun.",
        epilog=(
            "Try: fe-harvest solve lake\nExit codes: 0 done, 1 a solver or a disk "
            "failed, 2 bad input, 130 stopped by a signal."
        ),
    )
    main.add_argument("--version", action="version", version=f"fe-harvest {__version__}")
    verbs = main.add_subparsers(dest="verb", metavar="VERB", required=True)
    for verb, (purpose, example) in (VERBS | TOOLS).items():
        description = f"{purpose[0].upper()}{purpose[1:]}."
        sub = verbs.add_parser(verb, help=purpose, description=description, epilog=f"Example: fe-harvest {example}")
        _arguments_of(verb, sub.add_argument)
        if verb == "sweep":
            swept = sub.add_subparsers(dest="of", metavar="VERB", required=True)
            for name, (its_purpose, _) in VERBS.items():
                add = swept.add_parser(name, help=its_purpose).add_argument
                _arguments_of(name, add)
                _sweep_flags(add)
    return main


def parse(words: list[str]) -> argparse.Namespace:
    arguments, extra = parser().parse_known_args(words)
    if extra:
        names: list[str] = []
        _arguments_of(getattr(arguments, "of", arguments.verb), lambda name, **_: names.append(name))
        flags = [name for name in names if name.startswith("-")]
        hint = suggestion(extra[0], flags) if extra[0].startswith("-") else "Put a formula with spaces in quotes."
        raise InputError(f"`{arguments.verb}` does not take '{extra[0]}'. {hint}")
    arguments.words = words
    return arguments
