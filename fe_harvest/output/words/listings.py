"""The tables of a report."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from fe_harvest.output.labels import number, percent, split
from fe_harvest.output.run import Columns, Run
from fe_harvest.output.words.answer_fits import DERIVED
from fe_harvest.output.words.answer_states import elasticities, valued
from fe_harvest.output.words.arcs import REGIMES, arcs
from fe_harvest.problem.summaries import StateSummary

#: The most arcs of one control that are listed. summary.json has them all.
_MOST_ARCS = 24
_MOST_RUNS = 200
_FIRST_PERIODS = 10
_VERDICTS = {True: "holds", False: "does not hold", None: "could not tell"}
_EVIDENCE = {
    "error_estimate": "Estimated error of the value",
    "errors.time_step": "… from the time steps",
    "errors.grid": "… from the cells in age, time and space",
    "errors.horizon": "… from cutting the horizon",
    "errors.mesh": "… from the mesh",
    "errors.barrier": "… from the barrier that keeps to bounds and limits",
    "best_constant.error_estimate": "Estimated error of the gain over constant effort",
    "profit_error_estimate": "Estimated error of the profit",
    "residual": "Residual of the optimality conditions",
    "complementarity": "Multiplier × stock, relative to profit",
    "defect": "Defect",
    "target.defect": "Defect of the target",
    "target.residual": "Residual of the target",
    "distance_to_target": "Relative distance from the target at the horizon",
    "end.defect": "Defect at the end of the branch",
    "end.residual": "Residual at the end of the branch",
    "constant.residual": "Residual of the constant policy",
    "cycle.residual": "Residual of the cycle",
    "second_order.curvature": "Curvature of the value in one year's effort",
    "constant.second_order.curvature": "Curvature of the value in one year's effort",
    "step_shift": "Shift of the estimates by the last halving of the time steps, in standard errors",
    "mohns_rho": "Retrospective bias of the stock (Mohn's rho)",
    "step_change": "Relative change of the first periods if the time steps are halved",
    "replicates": "Replicates",
    "random_seed": "Random seed",
    "periods": "Periods simulated",
    "horizon": "Horizon",
    "time_steps": "Time steps",
    "mesh.age_cells": "Age cells",
    "mesh.nodes": "Nodes",
    "mesh.degree": "Degree of the elements",
    "ranks": "MPI ranks",
}


class Listing(NamedTuple):
    title: str
    headers: Sequence[str]
    rows: list[list[str]]
    remark: str = ""


def _listing(
    title: str, headers: Sequence[str], rows: Iterable[Iterable[object]], digits: int = 7, remark: str = ""
) -> Listing:
    return Listing(title, headers, [[number(cell, digits) for cell in row] for row in rows], remark)


def listings(run: Run) -> list[Listing]:
    """Return the listings that have rows, with the evidence last."""
    found = [
        *_arcs(run),
        *(_of_state(run, run.state) if run.state else ()),
        *_of_verb(run),
        *_of_fit(run),
        *_of_rule(run),
    ]
    checks = ((check["name"], _VERDICTS[check["holds"]], check["says"]) for check in run.summary.get("checks", ()))
    found += [_listing("What was checked", ("check", "result", "finding"), checks), _evidence(run)]
    return [listing for listing in found if listing.rows]


def _arcs(run: Run) -> Iterator[Listing]:
    words = run.words
    is_endless = run.summary["verb"] in ("solve", "compete") and "horizon" not in run.case
    for name, found in arcs(run).items():
        ends: list[float | str] = [arc.end for arc in found]
        ends[-1] = "for ever" if is_endless and not run.period else ends[-1]
        errors = ("" if arc.error is None else number(arc.error, 1) for arc in found)
        rows = [
            (arc.start, end, error, REGIMES[arc.regime]) for arc, end, error in zip(found, ends, errors, strict=True)
        ]
        remark = (
            "The control is at its max where its switching function is positive, at its min where that is negative, "
            "and singular where that stays zero. The time steps smear a jump, and the effort may overshoot just after "
            "it. The figures level that overshoot, and the tables keep it. A switch time is placed within its "
            "time step so that the sum of the effort stays the same."
        ) + f" These are the first {_MOST_ARCS} of {len(rows)} arcs." * (len(rows) > _MOST_ARCS)
        headers = (words.axis("time", "from"), words.axis("time", "until"), "give or take", "the control is")
        yield _listing(f"Arcs of {words.name(name)}", headers, rows[:_MOST_ARCS], 4, remark)


def _of_state(run: Run, state: StateSummary) -> Iterator[Listing]:
    if run.summary["model"] != "spatial" and not (run.has_fleets and run.summary["verb"] != "solve"):
        return
    words = run.words
    verb = run.summary["verb"]
    when = {"steady": "", "branch": " at the end of the branch"}.get(verb, " in the long run")
    groups = {"stock": state["species"], "effort": state["controls"], "total": state.get("totals", {})}
    levels = (
        (words.axis(f"{kind}_{name}"), spread["min"], spread["mean"], spread["max"])
        for kind, group in (groups | {"shadow_price": state.get("shadow_prices", {})}).items()
        for name, spread in group.items()
    )
    title = "The cycle" if "period" in state else "The state"
    yield _listing(title + when, ("", "least", "mean", "greatest"), levels, 5)
    reserves = (
        (
            words.name(name),
            f"{percent(reserve['share'])} of {words.part(name)}",
            ", ".join(f"{number(a, 3)} to {number(b, 3)}" for a, b in reserve.get("intervals", ())) or "see the maps",
        )
        for name, reserve in state.get("reserves", {}).items()
    )
    yield _listing(f"Reserves{when}", ("control", "at its min on", words.axis("x", "where")), reserves)
    prices = ((words.limit(name, run.limits[name]), each["price"]) for name, each in state.get("limits", {}).items())
    means = "each fleet would pay to ease it by one unit" if run.is_game else "easing the limit by one unit would earn"
    remark = f"A price is what {means} per unit of time. It is 0 if the limit does not bind."
    yield _listing(f"Limits{when}", ("limit on", words.axis("profit", "price")), prices, 5, remark)


def _of_verb(run: Run) -> Iterator[Listing]:
    summary = run.summary
    for title, name in (("Steady states", "states"), ("Reference points", "reference_points")):
        # A lone spatial state has a listing of its own.
        if (table := run.tables.get(name)) and (name != "states" or len(table["state"]) > 1):
            rows = zip(*(column.tolist() for column in table.values()), strict=True)
            yield _listing(title, [run.words.axis(header) for header in table], rows)
    if summary["verb"] == "sweep" and (table := run.tables.get("runs")):
        cells = zip(*(column.tolist()[:_MOST_RUNS] for column in table.values()), strict=True)
        remark = f"These are the first {_MOST_RUNS}. tables/runs.csv has all." * (len(summary["runs"]) > _MOST_RUNS)
        known = (["" if cell != cell else cell for cell in row] for row in cells)
        yield _listing("The runs", [run.words.axis(header) for header in table], known, 6, remark)
    if summary["verb"] == "branch":
        points = (
            (f"{p['kind']} {p.get('limit', '')}".strip(), p["at"], p["branch"], p["multiplicity"])
            for p in summary["points"]
        )
        yield _listing("Special points", ("kind", "at", "branch", "multiplicity"), points)
    if summary["verb"] == "compete":
        players = (
            (name, player["value"], player["value_together"], player.get("deviation_gain", ""))
            for name, player in summary["players"].items()
        )
        yield _listing("Players", ("player", "value", "under a sole owner's policy", "gain by deviating"), players, 6)
    if summary["verb"] == "solve":
        rivals = ((r["target_value"], r["value"], r.get("reason", "")) for r in summary.get("rivals", ()))
        yield _listing("Other targets", ("target value", "value", "reason"), rivals)
    if summary["verb"] == "solve" or summary["verb"] == "steady":
        relative = {name: percent(change / 100, "+") for name, change in elasticities(run, summary).items()}
        derivatives = (
            (name, run.parameters.get(name, ""), derivative, relative.get(name, ""))
            for name, derivative in summary.get("sensitivities", {}).items()
        )
        headers = ("parameter", "at", f"derivative of the {valued(summary)}", "change if it is 1% larger")
        yield _listing("Sensitivities", headers, derivatives, 4)


def _of_table(run: Run, title: str, table: Columns, remark: str = "", digits: int = 4) -> Listing:
    cells = zip(*(column.tolist() for column in table.values()), strict=True)
    is_year = [header in ("year", "data_before") for header in table]
    rows = (
        ["" if cell != cell else f"{cell:g}" if plain else cell for cell, plain in zip(row, is_year, strict=True)]
        for row in cells
    )
    return _listing(title, [run.words.label(header) for header in table], rows, digits, remark)


def _of_fit(run: Run) -> Iterator[Listing]:
    summary = run.summary
    if summary["verb"] != "fit":
        return
    estimates = summary["estimates"] | {DERIVED[name]: each for name, each in summary["derived"].items()}
    rows = (
        (name, each["value"], each["standard_error"], each["low"], each["high"], each["is_determined"])
        for name, each in estimates.items()
    )
    remark = "The 95% intervals come from the profile of the likelihood. One that is not determined ends at a bound."
    yield _listing("Estimates", ("", "estimate", "standard error", "from", "to", "determined"), rows, 4, remark)
    correlations = summary["correlations"]
    cells = (
        (name, *("" if each is None else f"{each:.2f}" for each in row.values())) for name, row in correlations.items()
    )
    yield _listing("Correlations", ("", *correlations), cells)
    if table := run.tables.get("retrospective-estimates"):
        yield _of_table(run, "Fits without the last years", table)


def _of_rule(run: Run) -> Iterator[Listing]:
    if not run.ruled:
        return
    futures = run.tables["futures"]
    first = "year" if "year" in futures else "time"
    shown = {header: each[:_FIRST_PERIODS] for header, each in futures.items() if header == first or split(header)[1]}
    remark = "Stocks are those at the start." + " These are means over the futures." * bool(run.ruled["replicates"])
    yield _of_table(
        run, f"The first {run.words.period}s", shown | {"profit": futures["profit"][:_FIRST_PERIODS]}, remark
    )
    if options := run.tables.get("options"):
        remark = (
            "The factor multiplies what the rule sets in the first year. The stocks and risks are those of the year "
            "after. All are medians over the futures, but for the risks."
        )
        yield _of_table(run, "Catch options for the first year", options, remark)
    if table := run.tables.get("trade-off"):
        remark = (
            "The factor multiplies what the rule sets, for good. These are means over fewer futures than the answer's."
        )
        yield _of_table(run, "Fishing less or more than the rule", table, remark)


def _evidence(run: Run) -> Listing:
    rows = []
    for key, text in _EVIDENCE.items():
        value: object = run.summary
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        if value is not None and ("domain" in run.case or key not in ("errors.mesh", "mesh.nodes")):
            rows.append((text, value))
    return _listing("Evidence", (), rows, 3)
