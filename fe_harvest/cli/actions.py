"""What each verb of the command calls, and what it prints."""

import argparse
import itertools
import json
import os
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fe_harvest.api import verbs
from fe_harvest.api.result import Result, open_run
from fe_harvest.api.running import RunOptions
from fe_harvest.case.case import Case, load
from fe_harvest.cli.first_case import first_case
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Comm, on_root
from fe_harvest.output.report import comparison_html
from fe_harvest.output.store.folder import FIGURES, REPORT
from fe_harvest.output.store.sheets import write_csv
from fe_harvest.output.words import comparison
from fe_harvest.output.words.scenario import Scenario
from fe_harvest.runtime.storage import write_text
from fe_harvest.runtime.terminal import print_message


def act(arguments: argparse.Namespace, comm: Comm) -> None:
    printed = {"init": _init, "report": _report, "compare": _compare}.get(arguments.verb, _run)(arguments, comm)
    if comm.rank == 0:
        print_message(printed, sys.stdout)


def _init(arguments: argparse.Namespace, comm: Comm) -> str:
    water = Path(arguments.water)
    target = Path(arguments.to or f"{water.stem}.toml")
    if on_root(comm, lambda: os.path.lexists(target)):
        raise InputError(f"{target} exists already: move it, or name another case file with --to")
    choices: dict[str, str | int] = {"crs": arguments.crs} if arguments.crs else {}
    if feature := arguments.feature:
        choices["feature"] = int(feature) if feature.isdecimal() else feature
    text, notes = first_case(water, target, choices, comm)
    on_root(comm, lambda: write_text(target, text))
    # A name that starts with a dash would be read as a flag.
    name = shlex.quote(os.path.join(os.curdir, target) if str(target).startswith("-") else str(target))
    advice = f"Wrote {target}. Its numbers are invented: edit them, and run\n    fe-harvest solve {name}"
    return "\n".join([*(f"Note: {note}" for note in notes), advice])


def _report(arguments: argparse.Namespace, comm: Comm) -> str:
    folder = Path(arguments.run)
    result = open_run(folder, comm=comm)
    result.write_report(folder / REPORT)
    printed = f"{result!r}\nReport: {folder / REPORT}"
    if arguments.figures:
        files = result.write_figures(folder / FIGURES, arguments.figures)
        printed += f"\nFigures: {len(files)} in {folder / FIGURES}"
    return printed


def _compare(arguments: argparse.Namespace, comm: Comm) -> str:
    folders = [Path(run) for run in arguments.runs]
    if len(folders) < 2:
        raise InputError("`compare` needs two run folders or more")
    names = [folder.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        names = [f"{number}: {run}" for number, run in enumerate(arguments.runs, 1)]
    scenarios = [Scenario(name, open_run(folder, comm=comm)._run) for name, folder in zip(names, folders, strict=True)]
    out = Path(arguments.out or on_root(comm, lambda: _default_folder(names[0], "compare", arguments.overwrite)))
    page = out / "comparison.html"
    table = out / "comparison.csv"
    if not arguments.overwrite and on_root(comm, lambda: page.exists() or table.exists()):
        raise InputError(f"{out} holds an earlier comparison. Add --overwrite to replace it")
    text = comparison_html(comm, scenarios)
    rows = comparison.rows(scenarios)
    columns = {"": [row.label for row in rows]} | {name: [row.cells[i] for row in rows] for i, name in enumerate(names)}
    on_root(comm, lambda: write_csv(table, columns))
    on_root(comm, lambda: write_text(page, text))
    side_by_side = comparison.as_text(comparison.listing(scenarios))
    return "\n".join([side_by_side, "", *comparison.verdicts(scenarios), f"Page: {page}"])


def _run(arguments: argparse.Namespace, comm: Comm) -> str:
    case = load(arguments.case, dict(arguments.set))
    latest = arguments.resume or arguments.overwrite
    out = arguments.out
    if out is None:
        out = on_root(comm, lambda: _default_folder(case._name, arguments.verb, latest))
    options: RunOptions = {
        "out": out,
        "resume": arguments.resume,
        "overwrite": arguments.overwrite,
        "checkpoint_seconds": arguments.checkpoint_seconds,
        "progress": not arguments.quiet,
        "report": not arguments.no_report,
    }
    with _output_on_stderr(arguments.json):
        result = _call(case, arguments, options)
    if arguments.json:
        return json.dumps(result.summary, indent=2)
    return f"{result!r}\nRun folder: {out}" if arguments.no_report else f"{result!r}\nReport: {Path(out) / REPORT}"


def _call(case: Case, given: argparse.Namespace, options: RunOptions) -> Result:
    match given.verb:
        case "solve":
            return verbs.solve(
                case,
                tolerance=given.tolerance,
                search=given.search,
                start=given.start,
                state=given.state,
                seed=given.seed,
                **options,
            )
        case "steady":
            return verbs.steady(
                case, search=given.search, optimise=given.optimise, seed=given.seed, state=given.state, **options
            )
        case "branch":
            return verbs.branch(
                case,
                given.parameter,
                given.to,
                switch=given.switch,
                compete=given.compete,
                open_access=given.open_access,
                seed=given.seed,
                state=given.state,
                **options,
            )
        case "compete":
            return verbs.compete(
                case,
                open_access=given.open_access,
                tolerance=given.tolerance,
                start=given.start,
                state=given.state,
                **options,
            )
        case "periodic":
            return verbs.periodic(
                case,
                period=given.period,
                max_period=given.max_period,
                parameter=given.parameter,
                to=given.to,
                optimise=given.optimise,
                **options,
            )
        case "simulate":
            return verbs.simulate(
                case, dict(given.control), policy=given.policy, start=given.start, state=given.state, **options
            )
        case "skiba":
            return verbs.skiba(case, given.parameter, given.to, **options)
        case _:
            return verbs.mesh(case, **options)


def _default_folder(name: str, verb: str, latest: bool) -> Path:
    """Return the first unused name, or the last used one."""
    stem = re.sub(r"[^\w.-]", "_", name).lstrip(".-")[:80] or "case"
    before = None
    for number in itertools.count(1):
        folder = Path("runs") / (f"{stem}-{verb}" + f"-{number}" * (number > 1))
        if not folder.exists():
            break
        before = folder
    return before if latest and before else folder


@contextmanager
def _output_on_stderr(active: bool) -> Iterator[None]:
    """PETSc's monitors print from C, so the file descriptor itself is moved."""
    if not active:
        yield
        return
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
