"""The answer of a run in plain words. It opens the report, and the command prints it."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from fe_harvest.output.labels import listed, number
from fe_harvest.output.run import Run
from fe_harvest.output.seasons import closed_seasons
from fe_harvest.output.words.answer_branches import branch
from fe_harvest.output.words.answer_fits import fit
from fe_harvest.output.words.answer_games import compete
from fe_harvest.output.words.answer_paths import solve, worth
from fe_harvest.output.words.answer_rules import ruled
from fe_harvest.output.words.answer_states import earns, policy, steady
from fe_harvest.output.words.outlook import Outlook
from fe_harvest.problem.summaries import (
    Check,
    MeshSummary,
    PeriodicSummary,
    RuleSummary,
    SimulateSummary,
    SkibaSummary,
    SweepSummary,
)

#: A share of a rate below this was cut by rounding.
_UNCUT = 1e-9
#: The verbs whose efforts are chosen.
_CHOOSING = ("solve", "steady", "compete")
_QUICK = "This is a quick run: the first local optimum, with no check or error estimate. A better may exist."
#: What it means to pass each check.
_PASSED = {
    "rivals": "no other plan found earns more",
    "constant efforts": "none in a scan earns more",
    "maximum principle": "no other effort is better at any moment",
    "second order": "no small change gains",
    "replay": "a simulation earns the same",
    "defect": "its long run can be reached",
    "concavity": "no plan at all earns more",
}


class Answer(NamedTuple):
    """The sentences of an answer, in the order in which they are read."""

    #: Warnings, and what happens next year.
    lead: list[str]
    policy: list[str]
    evidence: list[str]


def answer(run: Run) -> list[str]:
    return [sentence for part in in_parts(run) for sentence in part]


def in_parts(run: Run) -> Answer:
    checks = run.summary.get("checks", [])
    outlook = Outlook.of(run)
    lead = [
        *(f"Warning: the check '{each['name']}' failed. {each['says']}" for each in checks if each["holds"] is False),
        *[_QUICK] * bool(run.summary.get("is_quick")),
        *(f"The best {name} is {number(at)}." for name, at in run.optimised.items()),
        *(outlook.sentences() if outlook else ()),
    ]
    return Answer(lead, [*_of_verb(run), *_closed_seasons(run), *_negative_efforts(run)], list(_checks(checks)))


def _closed_seasons(run: Run) -> Iterator[str]:
    words = run.words
    for name, spans in closed_seasons(run).items():
        times = listed(f"from {words.time_of_cycle(start)} to {words.duration(end)}" for start, end in spans.tolist())
        yield f"In each {words.period} the season for {words.name(name)} is closed {times}."


def _checks(checks: list[Check]) -> Iterator[str]:
    """Name the checks that did not fail. The report has every finding, and one that failed leads the answer."""
    if passed := [check["name"] for check in checks if check["holds"]]:
        yield f"Checks passed: {listed(f'{name} ({_PASSED[name]})' if name in _PASSED else name for name in passed)}."
    undecided = [check["name"] for check in checks if check["holds"] is None]
    if others := [name for name in undecided if name != "concavity"]:
        yield f"Checks that could not tell: {listed(others)}."
    if "concavity" in undecided:
        yield "This is the best policy found. As is usual, it is not proved that no other earns more."


def _of_verb(run: Run) -> Iterator[str]:
    summary = run.summary
    if run.ruled or summary["verb"] == "tune":
        return ruled(run, cast(RuleSummary, summary))
    if summary["verb"] == "fit":
        return fit(run, summary)
    if summary["verb"] == "solve":
        return solve(run, summary)
    if summary["verb"] == "compete":
        return compete(run, summary)
    if summary["verb"] == "steady":
        return steady(run, summary)
    if summary["verb"] == "simulate":
        return _simulate(run, summary)
    if summary["verb"] == "branch":
        return branch(run, summary)
    if summary["verb"] == "sweep":
        return _sweep(run, summary)
    if summary["verb"] == "periodic":
        return _periodic(run, summary)
    return _skiba(run, summary) if summary["verb"] == "skiba" else _mesh(run, summary)


def _negative_efforts(run: Run) -> Iterator[str]:
    """A forgotten `min` is the commonest cause of an answer that makes no sense."""
    path = run.tables.get("path", {})
    spreads = run.state.get("controls", {}) if run.state else {}
    for name, control in run.case.get("controls", {}).items() if run.summary["verb"] in _CHOOSING else ():
        lowest = min(spreads[name]["min"] if name in spreads else 0, np.min(path.get(f"effort_{name}", 0)))
        if lowest < 0 and control.get("min") is None:
            yield f"{name} has no `min`, and becomes negative. If it cannot be, give it `min = 0`."


def _simulate(run: Run, summary: SimulateSummary) -> Iterator[str]:
    included = ", the stock left at the end included" * ("terminal" in run.case)
    yield f"This policy {worth(summary['value'], summary['is_mean'], run.words)}{included}."
    for name, cut in summary.get("cut", {}).items():
        if cut["share"] > _UNCUT:
            yield (
                f"The rate asked for more {run.words.name(name)} than there was: {number(cut['amount'])} "
                f"({cut['share']:.1%} of it) was cut."
            )


def _sweep(run: Run, summary: SweepSummary) -> Iterator[str]:
    def place(row: int) -> str:
        return listed(f"{key} = {number(value)}" for key, value in summary["runs"][row]["at"].items())

    runs = summary["runs"]
    yield f"`{summary['of']}` was run at {len(runs)} combinations of {listed(summary['varied'])}."
    table = run.tables.get("runs", {})
    for header in [each for each in ("profit", "value")[summary["of"] != "steady" :] if each in table][:1]:
        earned = np.asarray(table[header], dtype=float)
        least, most = (int(choose(earned)) for choose in (np.nanargmin, np.nanargmax))
        yield (
            f"The {header} runs from {run.words.money(float(earned[least]), 6)} at {place(least)} "
            f"to {run.words.money(float(earned[most]), 6)} at {place(most)}."
        )
    if failed := [row for row, each in enumerate(runs) if "error" in each]:
        yield f"{len(failed)} of the runs failed. The first, at {place(failed[0])}: {runs[failed[0]]['error']}."
    if doubted := [row for row, each in enumerate(runs) if any(c["holds"] is False for c in each.get("checks", ()))]:
        yield f"Warning: a check failed in {len(doubted)} of the runs, first at {place(doubted[0])}."


def _periodic(run: Run, summary: PeriodicSummary) -> Iterator[str]:
    words = run.words
    cycle = summary["cycle"]
    constant = summary["constant"]
    if not cycle["found"]:
        yield "No cycle was found that beats constant effort."
    elif "efforts" in cycle:
        efforts = cycle["efforts"]
        named = {f" for {words.name(n)}": e for n, e in efforts.items()} if isinstance(efforts, dict) else {"": efforts}
        rows = (", ".join(number(round(float(e), 4), 3) for e in row) + fleet for fleet, row in named.items())
        yield f"Repeat these efforts every {cycle['period']} years: {'; '.join(rows)}."
        today = "" if cycle["value"] is None else f", and is worth {words.money(cycle['value'], 6)} from today's stock"
        yield (
            f"That earns {words.money(cycle['profit'], 6)} a year on average{today}: {words.money(cycle['gain'])} "
            "more than the best constant effort."
        )
    else:
        share = f" ({cycle['gain'] / abs(constant['profit']):.1%})" if constant["profit"] else ""
        yield (
            f"Fish in cycles of period {words.duration(cycle['period'] or 0)}. They earn "
            f"{words.money(cycle['profit'], 6)} {words.per_time}, {words.money(cycle['gain'], 3)}{share} more than "
            "constant effort."
        )
    settled = f"Once the stock has settled, it {earns(constant, words)}."
    yield f"The stationary policy is {policy(constant, words)}. {settled}"
    if "test" in summary:
        top = max(summary["test"], key=lambda entry: entry["second_derivative"])
        verdict = "small swings gain" if top["second_derivative"] > 0 else "small swings lose"
        verdict = verdict if top["interior"] else "the effort is at a bound, where this proves nothing"
        yield (
            f"The second derivative of mean profit is greatest, {number(top['second_derivative'])}, "
            f"at period {number(top['period'], 3)}: {verdict}."
        )
    if "lifespan" in summary:
        lifespan = summary["lifespan"]
        yield (
            f"If a pulse took every fish, the best would come every {lifespan['imperfect']} years. With perfect "
            f"selectivity fish would be taken in year {lifespan['perfect']} of their life."
        )
    if summary.get("overtakes_at") is not None:
        yield (
            f"Pulses and constant effort change places at {summary['parameter']} "
            f"= {number(summary['overtakes_at'], 6)}."
        )


def _skiba(run: Run, summary: SkibaSummary) -> Iterator[str]:
    words = run.words
    yield (
        f"From the stock at {summary['parameter']} = {number(summary['at'], 6)} two different "
        f"policies are each worth {words.money(summary['value'], 7)}."
    )
    for side, target in zip(("Below", "Above"), summary["targets"], strict=True):
        yield f"{side} it, head for {policy(target, words)}, which {earns(target, words)}."
    if "curve" in summary:
        yield (
            f"As {summary['second']} moves to {number(summary['curve']['second'])}, the tie moves to "
            f"{summary['parameter']} = {number(summary['curve']['at'], 6)}."
        )


def _mesh(run: Run, summary: MeshSummary) -> Iterator[str]:
    mesh = summary["mesh"]
    length = run.words.length
    # The units of a point, a length, an area and a volume.
    units = ["", *(f" {length}{power}" if length else "" for power in ("", "²", "³"))]
    whole = units[mesh["dimension"]]
    edge = units[mesh["dimension"] - 1]
    yield (
        f"The water measures {number(summary['measure'], 6)}{whole}, in {mesh['cells']:,} cells "
        f"with {mesh['nodes']:,} nodes of degree {mesh['degree']}."
    )
    for kind, parts, unit in (("Boundaries", summary["boundaries"], edge), ("Zones", summary["zones"], whole)):
        if parts:
            yield f"{kind}: {listed(f'{name} {number(size, 5)}{unit}' for name, size in parts.items())}."
