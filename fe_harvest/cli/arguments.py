"""The command's verbs and flags. It imports nothing heavy, so that `--help` is quick."""

import argparse
import tomllib
from typing import Any, NoReturn

from fe_harvest import __version__
from fe_harvest.errors import InputError, suggestion

VERBS = {
    "solve": ("find the optimal policy from the initial stock", "solve lake --set c=0.5"),
    "steady": ("find the best optimal steady state", "steady coast --all"),
    "branch": ("follow the steady state as a parameter changes", "branch shallow-lake --parameter b --to 0.8 --switch"),
    "periodic": ("compare constant with periodic or pulse fishing", "periodic selective --max-period 10"),
    "simulate": ("run a given policy", 'simulate coast --control "k=0.05*(t>2)"'),
    "skiba": (
        "find the initial stock at which two targets tie",
        "skiba shallow-lake --set b=0.65 --parameter species.P.initial --to 1.2",
    ),
    "mesh": ("build and picture the mesh", "mesh lake --set domain.size=0.5"),
}


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")


def assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is TOML if it can be, and else text such as a formula or a path."""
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


_FLAGS: list[tuple[str, str, dict[str, Any]]] = [
    (
        "solve",
        "--tolerance",
        {"type": float, "metavar": "SHARE", "help": "refine until the error estimate is below this share of the value"},
    ),
    (
        "solve steady",
        "--all",
        {"action": "store_true", "dest": "search", "help": "search for further steady states (spatial)"},
    ),
    (
        "branch skiba",
        "--parameter",
        {
            "required": True,
            "metavar": "NAME",
            "help": "the parameter or dotted key to vary, from its value in the case",
        },
    ),
    (
        "branch skiba",
        "--to",
        {"required": True, "type": float, "metavar": "VALUE", "help": "the other end of its range"},
    ),
    ("branch", "--switch", {"action": "store_true", "help": "follow the side branches too (spatial)"}),
    ("periodic", "--period", {"type": float, "help": "test and optimise this one period"}),
    (
        "periodic",
        "--max-period",
        {"type": float, "metavar": "PERIOD", "help": "try periods up to this (default: the greatest age)"},
    ),
    (
        "periodic",
        "--parameter",
        {"metavar": "NAME", "help": "find where pulses overtake constant effort as this varies (cohort)"},
    ),
    ("periodic", "--to", {"type": float, "metavar": "VALUE", "help": "the other end of its range"}),
    (
        "steady periodic",
        "--optimise",
        {
            "type": parameter_range,
            "metavar": "NAME=LOW:HIGH",
            "help": "choose this parameter too, for most steady profit",
        },
    ),
    (
        "simulate",
        "--control",
        {
            "type": assignment,
            "action": "append",
            "dest": "controls",
            "metavar": "NAME=FORMULA",
            "help": "a control's policy; for cohorts also a list that repeats",
        },
    ),
    ("simulate", "--policy", {"metavar": "RUN", "help": "replay the policy of this run folder"}),
    ("solve simulate", "--start", {"metavar": "RUN", "help": "take the initial stock from this run folder"}),
    (
        "solve steady branch",
        "--seed",
        {"metavar": "RUN", "help": "take the first guess from this run folder, which may be on a coarser mesh"},
    ),
    (
        "solve steady branch simulate",
        "--state",
        {"type": int, "metavar": "N", "help": "which state or point of that run, from 0"},
    ),
]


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
    for verb, (purpose, example) in VERBS.items():
        sub = verbs.add_parser(
            verb, help=purpose, description=f"{purpose.capitalize()}.", epilog=f"Example: fe-harvest {example}"
        )
        sub.add_argument("case", metavar="CASE", help="a case file, or a name from `fe-harvest examples`")
        for users, flag, settings in _FLAGS:
            if verb in users.split():
                sub.add_argument(flag, **settings)
        sub.add_argument(
            "--set",
            type=assignment,
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="change a parameter or a dotted key",
        )
        sub.add_argument("--out", metavar="DIR", help="the run folder (default: a new one under runs/)")
        sub.add_argument("--json", action="store_true", help="print only the summary, as JSON")
        sub.add_argument("--resume", action="store_true", help="go on from the run folder's checkpoint")
        sub.add_argument("--overwrite", action="store_true", help="replace an earlier run in the run folder")
        sub.add_argument(
            "--checkpoint-seconds", type=float, default=10.0, metavar="S", help="time between checkpoints (default: 10)"
        )
        sub.add_argument("--quiet", action="store_true", help="show no progress")
    examples = verbs.add_parser(
        "examples",
        help="list the bundled cases, or copy one out to edit",
        description="List the bundled cases, or copy one out to edit.",
    )
    examples.add_argument("name", nargs="?", metavar="NAME", help="the example to copy")
    examples.add_argument("--to", default=".", metavar="DIR", help="where to put it (default: here)")
    verbs.add_parser(
        "schema",
        help="print the JSON Schema of case files",
        description="Print the JSON Schema of case files, for editors.",
    )
    verbs.add_parser(
        "doctor", help="check the installation, MPI included", description="Check the installation, MPI included."
    )
    return main


def parse(words: list[str]) -> argparse.Namespace:
    arguments, extra = parser().parse_known_args(words)
    if extra:
        flags = [flag for users, flag, _ in _FLAGS if arguments.verb in users.split()]
        flags += ["--set", "--out", "--json", "--resume", "--overwrite", "--checkpoint-seconds", "--quiet"] * (
            arguments.verb in VERBS
        )
        hint = suggestion(extra[0], flags) if extra[0].startswith("-") else "Put a formula with spaces in quotes."
        raise InputError(f"`{arguments.verb}` does not take '{extra[0]}'. {hint}")
    return arguments
