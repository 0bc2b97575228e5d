"""The answer of a run in plain words. It opens the report, and the command prints it."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from fe_harvest.outcome import Outcome
from fe_harvest.output.words import listed, number, split

type Summary = dict[str, Any]


def answer(outcome: Outcome, case: dict[str, Any]) -> list[str]:
    summary = outcome.summary
    writers = {
        "solve": _solve,
        "steady": _steady,
        "branch": _branch,
        "periodic": _periodic,
        "simulate": _simulate,
        "mesh": _mesh,
        "skiba": _skiba,
    }
    sentences = list(writers[summary["verb"]](outcome, case))
    sentences += _negative_efforts(outcome, case)
    if best := summary.get("optimised"):
        sentences.insert(0, f"The best {best['parameter']} is {number(best['at'])}.")
    return sentences


def _negative_efforts(outcome: Outcome, case: dict[str, Any]) -> Iterator[str]:
    """A forgotten `min` is the commonest cause of an answer that makes no sense."""
    summary, path = outcome.summary, outcome.tables.get("path", {})
    spreads = (summary.get("target") or summary).get("controls", {})
    for name, control in case.get("controls", {}).items() if summary["verb"] in ("solve", "steady") else ():
        lowest = min(spreads.get(name, {}).get("min", 0), np.min(path.get(f"effort_{name}", 0)))
        if lowest < 0 and control.get("min") is None:
            yield f"{name} has no `min`, and becomes negative. If it cannot be, give it `min = 0`."


def _where(case: dict[str, Any], control: str) -> str:
    part = case.get("controls", {}).get(control, {}).get("on", "domain")
    return {"domain": " throughout the water" * ("domain" in case), "shore": " along the whole shore"}.get(
        part, f" on '{part}'"
    )


def _policy(state: Summary, case: dict[str, Any]) -> str:
    if "effort" in state:
        return f"an effort of {number(state['effort'])}"
    phrases = []
    for name, spread in state["controls"].items():
        low, high, ages = spread["min"], spread["max"], state.get("harvest_ages", {}).get(name)
        level = f"at {number(spread['mean'])}"
        if ages and low < 1e-3 * high:
            level = f"at up to {number(high)} for ages " + listed(
                f"{number(a, 3)} to {number(b, 3)}" for a, b in ages[:4]
            )
        elif high - low > 1e-3 * abs(high):
            level = f"between {number(low, 3)} and {number(high, 3)} (mean {number(spread['mean'], 3)})"
        phrases.append(f"{name} {level}{_where(case, name)}")
    return listed(phrases)


def _earns(state: Summary) -> str:
    worth = f", which is worth {number(state['value'], 6)} for ever" if state.get("value") is not None else ""
    if "effort" in state:
        return f"lands {number(state['yield'], 6)} and earns {number(state['profit'], 6)} a year{worth}"
    return f"earns {number(state['profit'], 6)} per unit of time{worth}"


def _steady(outcome: Outcome, case: dict[str, Any]) -> Iterator[str]:
    state = outcome.summary
    yield f"In the steady state, hold {_policy(state, case)}. That {_earns(state)}."
    if "defect" in state:
        yield (
            "Its defect is 0, so optimal paths can end in it."
            if not state["defect"]
            else f"Its defect is {state['defect']}: optimal paths do not end in it."
        )
    if "states" in state:
        reachable = sum(other["defect"] == 0 for other in state["states"])
        yield (
            f"Steady states found: {len(state['states'])}, of which {reachable} with defect 0. Which is best to "
            "head for depends on the initial stock; `solve` compares the paths."
        )
    if state.get("collapse_effort"):
        yield f"The stock collapses at a constant effort of {number(state['collapse_effort'], 3)}."
    if "second_order" in state:
        passes = state["second_order"]["can_be_optimal"]
        yield (
            "It passes the second-order test, though pulses may still earn more."
            if passes
            else "It fails the second-order test: varying the effort from year to year earns more."
        )
        points = (
            f"{name} = {number(effort)}" for name, effort in state["reference_points"].items() if effort is not None
        )
        yield f"Reference efforts: {listed(points)}."


def _solve(outcome: Outcome, case: dict[str, Any]) -> Iterator[str]:
    summary, path = outcome.summary, outcome.tables["path"]
    if summary["model"] == "cohort":
        efforts = path["effort"][:20]
        fished = np.flatnonzero(efforts > 1e-3 * efforts.max(initial=1e-300))
        if len(fished) < 0.7 * len(efforts):
            plan = listed(f"year {year} (effort {number(float(efforts[year]), 3)})" for year in fished)
            yield f"Fish in pulses. Counting this year as 0, the fishing years of the first {len(efforts)} are: {plan}."
        else:
            yield (
                f"Fish with an effort of {number(float(efforts[0]), 3)} this year, and "
                f"between {number(float(efforts.min()), 3)} "
                f"and {number(float(efforts.max()), 3)} over the first {len(efforts)}."
            )
        error = summary["error_estimate"]
        more = f" Varying the effort in the far future could add up to about {number(error, 2)}." if error else ""
        yield f"The best plan found is worth {number(summary['value'], 7)}.{more}"
    else:
        efforts = {split(header)[1]: column for header, column in path.items() if split(header)[0] == "effort"}
        first = listed(
            f"{name} at a mean of {number(float(column[0]), 3)}{_where(case, name)}" for name, column in efforts.items()
        )
        if not any(np.any(column) for column in efforts.values()):
            # Rounding errors must not be passed off as a value, or as a gain.
            yield f"Leave {listed(efforts)} at 0 throughout: no effort pays."
            yield f"This policy is worth {number(summary['value'] if np.any(path['profit']) else 0, 7)}."
            return
        if summary["target"] and (swinging := _swinging(path["time"], efforts)):
            yield (
                f"Start with {first}. The effort does not settle: {listed(swinging)}. "
                f"The steady state, which it circles, has {_policy(summary['target'], case)}."
            )
        elif summary["target"]:
            yield (
                f"Start with {first}, and move towards "
                f"{_policy(summary['target'], case)}{_when(path['time'], efforts)}."
            )
        else:
            last = listed(f"{name} at {number(float(column[-1]), 3)}" for name, column in efforts.items())
            yield f"Start with {first}, and end at time {number(float(summary['horizon']))} with {last}."
        yield (
            f"This policy is worth {number(summary['value'], 7)}, with an estimated error "
            f"of {number(summary['error_estimate'], 2)}."
        )
    if summary["best_constant"]:
        yield _against_constant(summary)
    if "limits" in summary:
        yield (
            f"The limits cost {number(summary['limits']['cost'])}, out of "
            f"{number(summary['limits']['value_without'], 7)} without them."
        )
    if rivals := [rival for rival in summary.get("rivals", ()) if rival["value"] is not None]:
        yield f"Paths to other steady states are worth {listed(number(rival['value'], 7) for rival in rivals)}."


def _against_constant(summary: Summary) -> str:
    constant = summary["best_constant"]
    levels = listed(f"{name} = {number(float(level), 3)}" for name, level in constant["controls"].items())
    rival = f"the best constant effort found ({levels})"
    if summary["model"] == "spatial":
        rival += ", which slowly exhausts the stock" if constant.get("exhausts") else " that the stock can bear"
    rival += ", which ignores the limits" * ("limits" in summary)
    gain = constant["gain"]
    # Only limits can make the optimum worth less, so any other shortfall is an error of the grids.
    if -summary["error_estimate"] * ("limits" not in summary) <= gain <= 1e-9 * abs(summary["value"]):
        return f"That is no more than {rival}."
    share = f" ({abs(gain / constant['value']):.1%})" if abs(constant["value"]) > 1e-6 * abs(gain) else ""
    return f"That is {number(abs(gain), 3)}{share} {'more' if gain > 0 else 'less'} than {rival}."


def _swinging(times: Any, efforts: dict[str, Any]) -> list[str]:
    """The efforts that still rise and fall by half their size in the second half of the plan."""
    phrases = []
    for name, effort in efforts.items():
        late = np.asarray(effort)[np.asarray(times) > times[-1] / 2]
        size = max(abs(late).max(initial=0), 0.1 * abs(effort).max())
        if len(late) > 2 and min(np.max(np.maximum.accumulate(s * late) - s * late) for s in (1, -1)) > size / 2:
            phrases.append(f"{name} goes on swinging between {number(late.min(), 3)} and {number(late.max(), 3)}")
    return phrases


def _when(times: Any, efforts: dict[str, Any]) -> str:
    unsettled = [np.flatnonzero(abs(e - e[-1]) > 0.05 * max(abs(e[-1]), 0.1 * abs(e).max())) for e in efforts.values()]
    last = max((steps[-1] + 1 for steps in unsettled if len(steps)), default=0)
    return f". Mean effort is within 5% of its final level from time {number(float(times[last]), 2)} on" if last else ""


def _simulate(outcome: Outcome, case: dict[str, Any]) -> Iterator[str]:
    summary = outcome.summary
    yield (
        f"This policy earns {number(summary['value'], 7)} per unit of time in the long run."
        if summary["is_mean"]
        else f"This policy is worth {number(summary['value'], 7)}."
    )
    for name, cut in summary.get("cut", {}).items():
        if cut["share"] > 1e-9:
            yield (
                f"The rate asked for more {name} than there was: {number(cut['amount'])} "
                f"({cut['share']:.1%} of it) was cut."
            )


def _branch(outcome: Outcome, case: dict[str, Any]) -> Iterator[str]:
    summary = outcome.summary
    name, end = summary["parameter"], summary["end"]
    start = float(outcome.tables["branch-0"]["parameter"][0])
    turned = " It turned back, and left the range where it began." if end["at"] == start else ""
    yield (
        f"The optimal steady state was followed from {name} = {number(start)} towards {number(summary['to'])}.{turned}"
    )
    yield f"At its end, {name} = {number(end['at'])}, the policy is {_policy(end, case)}. That {_earns(end)}."
    meanings = {
        "fold": "The state tips (a fold) at",
        "branch": "Other states branch off at",
        "hopf": "Oscillations set in (a Hopf point) at",
    }
    for kind, meaning in meanings.items():
        if places := [
            number(point["at"], 7) for point in summary["points"] if point["kind"] == kind and point["branch"] == 0
        ]:
            yield f"{meaning} {name} = {listed(places)}."
    if len(summary["branches"]) > 1:
        kinds = Counter(point["kind"] for point in summary["points"] if point["branch"])
        yield (
            f"{len(summary['branches']) - 1} side branches were followed. Special points on them: "
            f"{listed(f'{n} × {kind}' for kind, n in kinds.items())}."
        )
    elif not summary["points"]:
        yield "No tipping point was met."


def _periodic(outcome: Outcome, case: dict[str, Any]) -> Iterator[str]:
    summary = outcome.summary
    cycle, constant = summary["cycle"], summary["constant"]
    if not cycle["found"]:
        yield "No cycle was found that beats constant effort."
    elif "efforts" in cycle:
        yield (
            f"Repeat these efforts every {cycle['period']} years: "
            f"{', '.join(number(round(float(e), 4), 3) for e in cycle['efforts'])}."
        )
        worth = "" if cycle["value"] is None else f", and is worth {number(cycle['value'], 6)} from today's stock"
        yield (
            f"That earns {number(cycle['profit'], 6)} a year on average{worth}: {number(cycle['gain'])} "
            "more than the best constant effort."
        )
    else:
        share = f" ({cycle['gain'] / abs(constant['profit']):.1%})" if constant["profit"] else ""
        yield (
            f"Fish in cycles of period {number(cycle['period'], 3)}. They earn {number(cycle['profit'], 6)} per "
            f"unit of time, {number(cycle['gain'], 3)}{share} more than constant effort."
        )
    yield f"The stationary policy is {_policy(constant, case)}. Once the stock has settled, it {_earns(constant)}."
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


def _skiba(outcome: Outcome, case: dict[str, Any]) -> Iterator[str]:
    summary = outcome.summary
    yield (
        f"From the stock at {summary['parameter']} = {number(summary['at'], 6)} two different "
        f"policies are each worth {number(summary['value'], 7)}."
    )
    for side, target in zip(("Below", "Above"), summary["targets"], strict=True):
        yield f"{side} it, head for {_policy(target, case)}, which {_earns(target)}."


def _mesh(outcome: Outcome, case: dict[str, Any]) -> Iterator[str]:
    summary = outcome.summary
    mesh, in_km = summary["mesh"], "shoreline" in summary["mesh"]
    yield (
        f"The water measures {number(summary['measure'], 6)}{' km²' * in_km}, in {mesh['cells']:,} cells "
        f"with {mesh['nodes']:,} nodes of degree {mesh['degree']}."
    )
    for kind, unit in (("boundaries", " km"), ("zones", " km²")):
        if summary[kind]:
            yield (
                f"{kind.capitalize()}: "
                f"{listed(f'{name} {number(size, 5)}{unit * in_km}' for name, size in summary[kind].items())}."
            )
