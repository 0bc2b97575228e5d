"""What each verb of the command calls, and what it prints."""

import argparse
import inspect
import itertools
import json
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fe_harvest.api import verbs
from fe_harvest.api.fitting import fitted
from fe_harvest.api.result import Result, open_run
from fe_harvest.api.running import RunOptions
from fe_harvest.api.sweeping import sweep
from fe_harvest.case.case import Case, load
from fe_harvest.cli.first_case import first_case
from fe_harvest.cli.first_fit import TABLES, first_fit
from fe_harvest.cli.job_array import write_job_array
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
    tools = {"init": _init, "report": _report, "compare": _compare, "export": _export}
    printed = tools.get(arguments.verb, _run)(arguments, comm)
    if comm.rank == 0:
        print_message(printed, sys.stdout)


def _init(arguments: argparse.Namespace, comm: Comm) -> str:
    water = Path(arguments.water)
    target = Path(arguments.to or f"{water.stem}.toml")
    if on_root(comm, lambda: os.path.lexists(target)):
        raise InputError(f"{target} exists already: move it, or name another case file with --to")
    # A name that starts with a dash would be read as a flag.
    name = shlex.quote(os.path.join(os.curdir, target) if str(target).startswith("-") else str(target))
    if water.suffix.lower() in TABLES:
        on_root(comm, lambda: write_text(target, first_fit(water, target)))
        return f"Wrote {target}. Its prices are invented. Run\n    fe-harvest fit {name}"
    choices: dict[str, str | int] = {"crs": arguments.crs} if arguments.crs else {}
    if feature := arguments.feature:
        choices["feature"] = int(feature) if feature.isdecimal() else feature
    text, notes = first_case(water, target, choices, comm)
    on_root(comm, lambda: write_text(target, text))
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


def _export(arguments: argparse.Namespace, comm: Comm) -> str:
    if not arguments.overwrite and on_root(comm, lambda: os.path.lexists(arguments.to)):
        raise InputError(f"{arguments.to} exists already. Add --overwrite to replace it")
    result = open_run(arguments.run, comm=comm)
    result.export(arguments.to, series=arguments.series, frame=arguments.frame, cells=arguments.cells)
    return f"Wrote {arguments.to}"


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
    if getattr(arguments, "fit", None):
        # What the command line sets wins over the fit.
        case = fitted(case, arguments.fit, comm).set(dict(arguments.set))
    latest = arguments.resume or arguments.overwrite
    out = arguments.out
    if out is None:
        out = on_root(comm, lambda: _default_folder(case._name, arguments.verb, latest))
    if getattr(arguments, "slurm", None) is not None:
        return on_root(comm, lambda: write_job_array(arguments.words, Path(out), arguments.slurm, arguments.overwrite))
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
    has_report = not (arguments.no_report or getattr(arguments, "part", None))
    return f"{result!r}\nRun folder: {out}" if not has_report else f"{result!r}\nReport: {Path(out) / REPORT}"


def _call(case: Case, given: argparse.Namespace, options: RunOptions) -> Result:
    if given.verb != "sweep":
        verb: Callable[..., Result] = getattr(verbs, given.verb)
        return verb(case, **_keywords(given.verb, given), **options)
    if len(vary := dict(given.vary)) < len(given.vary):
        raise InputError("each key can be given to --vary only once")
    keywords = _keywords(given.of, given)
    return sweep(given.of, case, vary, arguments=keywords, part=given.part, **options)


def _keywords(verb: str, given: argparse.Namespace) -> dict[str, Any]:
    """Return the flags that are keywords of the verb's function."""
    flags = vars(given) | {"controls": dict(getattr(given, "control", ()))}
    if len(flags.get("optimise") or ()) == 1:
        flags["optimise"] = flags["optimise"][0]
    names = inspect.signature(getattr(verbs, verb)).parameters
    return {name: flags[name] for name in names if name in flags and name != "case"}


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
