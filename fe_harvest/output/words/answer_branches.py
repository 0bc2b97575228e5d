"""The answer of `branch` in plain words."""

from collections import Counter
from collections.abc import Iterator

from fe_harvest.output.labels import listed, number
from fe_harvest.output.run import Run
from fe_harvest.output.words.answer_states import details, earns, policy
from fe_harvest.problem.summaries import BestState, BranchSummary

_MEANINGS = {
    "fold": "The state tips (a fold) at",
    "branch": "Other states branch off at",
    "hopf": "Oscillations set in (a Hopf point) at",
}
POINT_NAMES = {"fold": "fold", "branch": "branch point", "hopf": "Hopf point"}


def branch(run: Run, summary: BranchSummary) -> Iterator[str]:
    words = run.words
    name = summary["parameter"]
    end = summary["end"]
    main = summary["branches"][0]
    start = float(run.tables["branch-0"]["parameter"][0])
    turned = " It turned back, and left the range where it began." if end["at"] == start else ""
    kind = {"nash": "equilibrium", "open access": "open-access"}.get(summary.get("game", ""), "optimal")
    yield (
        f"The {kind} {'cycle' if 'period' in end else 'steady state'} was followed from {name} = {number(start)} "
        f"towards {number(summary['to'])}.{turned * (main['ended'] != 'limit')}"
    )
    if main["ended"] == "limit":
        limit = _limit(run, main["limit"])
        yield f"The branch ends at {name} = {number(main['to'], 6)}, beyond which {limit} cannot be met."
    for best in summary.get("best", ()):
        yield _best(run, summary, best)
    if not any(best["at"] == end["at"] for best in summary.get("best", ())):
        yield f"At its end, {name} = {number(end['at'])}, the policy is {policy(end, words)}. That {earns(end, words)}."
        yield from details(run, end, "There, ")
    elif summary["best"][-1]["at"] != start:
        yield from details(run, summary["best"][-1], "There, ")
    yield from _special_points(run, summary)
    yield from _curves(summary)
    yield from _cycles(run, summary)


def _best(run: Run, summary: BranchSummary, best: BestState) -> str:
    """Name the state by its place in the tables if it is not simply the first or the last of the main branch."""
    words = run.words
    tables = [table for name, table in run.tables.items() if name.startswith("branch-")]
    count = sum(int((table["parameter"] == best["at"]).sum()) for table in tables)
    subject = "the policy is"
    if best["branch"] is None:
        subject = "a search found a better state beside the branch, which has"
    elif count > 1:
        subject = f"the best of the {count} states found (branch {best['branch']}, point {best['point']}) has"
    doubt = f" Its defect is {best['defect']}, so {_unreached(summary)}." if best.get("defect") else ""
    at = f"At {summary['parameter']} = {number(best['at'])}"
    return f"{at} {subject} {policy(best, words)}. That {earns(best, words)}.{doubt}"


def _unreached(summary: BranchSummary) -> str:
    return "the fleets do not settle in it" if "game" in summary else "optimal paths do not end in it"


def _limit(run: Run, key: str) -> str:
    """Word a key such as limits.landings.max."""
    table, _, rest = key.partition(".")
    name, _, side = rest.rpartition(".")
    if table != "limits" or side not in ("min", "max"):
        return key
    return f"the {'lower' if side == 'min' else 'upper'} limit on {run.words.total(name)}"


def _special_points(run: Run, summary: BranchSummary) -> Iterator[str]:
    name = summary["parameter"]
    on_main = [point for point in summary["points"] if point["branch"] == 0]
    for kind, meaning in _MEANINGS.items():
        if places := [number(point["at"], 7) for point in on_main if point["kind"] == kind]:
            yield f"{meaning} {name} = {listed(places)}."
    for point in (point for point in on_main if point["kind"] == "limit"):
        at = number(point["at"], 4 if summary.get("swept") else 6)
        yield f"At {name} = {at} {_limit(run, point['limit'])} {'starts' if point['binds'] else 'stops'} binding."
    if len(summary["branches"]) > 1:
        kinds = Counter(point["kind"] for point in summary["points"] if point["branch"])
        yield (
            f"{len(summary['branches']) - 1} side branches were followed. Special points on them: "
            f"{listed(f'{n} × {kind}' for kind, n in kinds.items())}."
        )
    elif summary.get("swept"):
        yield "The range was swept in even steps, which would not show a tipping point."
    elif not any(point["kind"] in _MEANINGS for point in on_main):
        yield "No tipping point was met."


def _curves(summary: BranchSummary) -> Iterator[str]:
    def place(at: float, second: float) -> str:
        return f"{summary['parameter']} = {number(at, 7)} and {summary['second']} = {number(second, 7)}"

    for curve in summary.get("curves", ()):
        point = f"The {POINT_NAMES[curve['kind']]} at {number(curve['begins'], 7)}"
        yield f"{point} was followed to {place(curve['at'], curve['second'])}."
        for cusp in curve["cusps"]:
            yield f"Two folds meet and end (a cusp) at {place(cusp['at'], cusp['second'])}."


def _cycles(run: Run, summary: BranchSummary) -> Iterator[str]:
    words = run.words
    name = summary["parameter"]
    for cycle in summary.get("cycles", ()):
        folds = f" They turn back at {listed(number(at, 6) for at in cycle['folds'])}." * bool(cycle["folds"])
        yield f"Optimal cycles grow from the Hopf point at {number(cycle['hopf'], 7)}.{folds}"
        defect = cycle.get("defect")
        verdict = "optimal paths do not end in it" if defect else "optimal paths can end in it"
        yield (
            f"At {name} = {number(cycle['at'])} the cycle lasts {words.duration(cycle['period'], 6)} and has "
            f"{policy(cycle, words)}. It {earns(cycle, words)}."
        ) + f" Its defect is {defect}, so {verdict}." * (defect is not None)
