"""The answer of `solve` in plain words."""

from collections.abc import Iterator

import numpy as np

from fe_harvest.numerics.parallel import Array
from fe_harvest.output.labels import Wording, capital, listed, number, percent
from fe_harvest.output.run import Columns, Run, of_kind
from fe_harvest.output.words import answer_states as states
from fe_harvest.output.words import answer_years as years
from fe_harvest.output.yearly import Years, by_year
from fe_harvest.problem.summaries import CompeteSummary, ConstantEffort, SolveSummary

#: An effort is off below this share of the highest effort.
_UNFISHED = 1e-3
#: An effort has settled within this share of its last level, or of the share `_LEAST` of its highest if that is more.
_SETTLED = 0.05
_LEAST = 0.1
#: A gain below this share of the value is rounding, and a value below this share of the gain has no percentage.
_NO_GAIN = 1e-9
_NO_VALUE = 0.01
#: The error of a gain is named if it is above this share of it.
_SHARP = 0.02
#: The periods of a seasonal path whose mean efforts are named.
_FIRST_PERIODS = 4


def solve(run: Run, summary: SolveSummary) -> Iterator[str]:
    words = run.words
    path = run.tables["path"]
    efforts = of_kind(path, "effort")
    is_quick = summary.get("is_quick", False)
    if summary["model"] == "cohort":
        yield from years.efforts_by_year(run)
        yield from years.worth_of_plan(run, summary)
    elif not any(np.any(column) for column in efforts.values()):
        # Rounding errors must not be passed off as a value, or as a gain.
        earned = np.any(path["profit"]) or "terminal" in run.case
        is_doubted = is_quick or any(check["holds"] is False for check in summary.get("checks", ()))
        verdict = "no effort that pays was found" if is_doubted else "no effort pays"
        yield f"Leave {listed(map(words.name, efforts))} at 0 throughout: {verdict}."
        yield f"This policy {worth(summary['value'] * earned + 0.0, summary.get('is_mean', False), words)}."
        return
    else:
        yield course(run, summary, efforts)
        yield from states.ties(run)
        yield from states.switching(run)
        included = ", the stock left at the end included" * ("terminal" in run.case)
        error = "" if is_quick else f", with an estimated error of {words.money(summary['error_estimate'], 1)}"
        amount = worth(summary["value"], summary.get("is_mean", False), words, summary["error_estimate"])
        yield f"This policy {amount}{included}{error}."
        yield from states.mixing(run)
    yield from _exhaustion(summary, words)
    if summary["best_constant"]:
        yield _against_constant(summary, summary["best_constant"], words)
    if "limits" in summary:
        cost = words.money(summary["limits"]["cost"])
        without = words.money_within(summary["limits"]["value_without"], summary["error_estimate"])
        yield f"The limits cost {cost}, out of {without} without them."
    yield from limits_on_path(run)
    # A cohort's plan may pulse for ever, and never come near its stationary optimum.
    if summary["target"] and not summary.get("exhausts") and summary["model"] != "cohort":
        yield from states.details(run, summary["target"], "In the long run ")
    if rivals := [rival["value"] for rival in summary.get("rivals", ()) if rival["value"] is not None]:
        amounts = (words.money_within(value, summary["error_estimate"]) for value in rivals)
        yield f"Paths to other steady states are worth {listed(amounts)}."
    yield from states.sensitivities(run, summary)


def worth(value: float, is_mean: bool, words: Wording, error: float | None = None) -> str:
    amount = words.money_within(value, error)
    return f"earns {amount} {words.per_time} in the long run" if is_mean else f"is worth {amount}"


def course(run: Run, summary: SolveSummary | CompeteSummary, efforts: Columns, fleets: str = "") -> str:
    """Describe the course of the efforts as advice, or as what these `fleets` do."""
    words = run.words
    times = run.tables["path"]["time"]
    target = summary["target"]

    def levels(row: int, placed: bool) -> str:
        return listed(
            f"{words.name(name)} at {'a mean of ' * (not run.is_one_level(name))}"
            f"{words.amount(name, float(column[row]), 3)}{states.where(words, name) * placed}"
            for name, column in efforts.items()
        )

    start = f"{f'{fleets} start' if fleets else 'Start'} with {levels(0, True)}"
    seasons = by_year(run) if run.seasons else None
    if not target and seasons:
        return f"{_period_means(words, seasons)}."
    if not target:
        ending = (
            "end"
            if "horizon" in run.case
            else "go on to arrive"
            if fleets and summary["model"] == "age"
            else "go on, without settling, to arrive"
        )
        return f"{start}, and {ending} at {words.time(summary['horizon'], 4)} with {levels(-1, False)}."
    if "period" in target:
        cycle = f"a {states.cycle_of(target, words)} with {states.policy(target, words)}"
        opening = _period_means(words, seasons) if seasons else start
        move = f"{fleets} move" if fleets else "Move"
        error = abs(target["profit"] * (summary["error_estimate"] or 0.0) / (summary["value"] or np.inf))
        return f"{opening}. {move} into {cycle}. The cycle {states.earns(target, words, error)}."
    if summary.get("exhausts") and all(spread["max"] == 0 for spread in target["controls"].values()):
        fished = np.flatnonzero(np.any([abs(e) > _UNFISHED * abs(e).max() for e in efforts.values()], axis=0))
        if fished[-1] < len(times) - 1:
            return f"{start}, and stop at about {words.time(float(times[fished[-1] + 1]), 2)}."
    if swinging := _swinging(times, efforts, words):
        return (
            f"{start}. The effort does not settle: {listed(swinging)}. "
            f"The steady state, which it circles, has {states.policy(target, words)}."
        )
    # The switch times of a linear control say more, and its effort rings for a step or two after each.
    when = "" if any(summary.get("switches", {}).values()) else _when(times, efforts, words)
    return f"{start}, and move towards {states.policy(target, words)}{when}."


def _period_means(words: Wording, seasons: Years) -> str:
    """With seasons the effort at time 0 says little: it may be a closed season."""
    phrases = []
    count = min(len(seasons.names), _FIRST_PERIODS)
    for name, effort in of_kind(seasons.columns, "effort").items():
        *means, last = effort[:count]
        levels = listed([*(number(float(mean), 2) for mean in means), words.amount(name, float(last), 2)])
        phrases.append(f"{words.name(name)}{states.where(words, name)} averages {levels}")
    return f"In the first {f'{count} {words.period}s' if count > 1 else words.period}, {'; '.join(phrases)}"


def _swinging(times: Array, efforts: Columns, words: Wording) -> list[str]:
    """Return the efforts that still rise and fall by half their size in the second half of the plan."""
    phrases = []
    for name, effort in efforts.items():
        late = effort[times > times[-1] / 2]
        size = max(abs(late).max(initial=0), _LEAST * abs(effort).max())
        if len(late) > 2 and min(np.max(np.maximum.accumulate(s * late) - s * late) for s in (1, -1)) > size / 2:
            span = f"{number(late.min(), 3)} and {words.amount(name, late.max(), 3)}"
            phrases.append(f"{words.name(name)} goes on swinging between {span}")
    return phrases


def _when(times: Array, efforts: Columns, words: Wording) -> str:
    unsettled = [
        np.flatnonzero(abs(e - e[-1]) > _SETTLED * max(abs(e[-1]), _LEAST * abs(e).max())) for e in efforts.values()
    ]
    last = max((steps[-1] + 1 for steps in unsettled if len(steps)), default=0)
    settled = f". Mean effort is within {_SETTLED:.0%} of its final level from {words.time(float(times[last]), 2)} on"
    return settled if last else ""


def _exhaustion(summary: SolveSummary, words: Wording) -> Iterator[str]:
    if not (gone := summary.get("exhausts")):
        return
    names = f" of {listed(map(words.name, gone))}" if isinstance(gone, list) else ""
    yield f"Exhausting the stock{names} earns most, and this policy does so."
    if (keeping := summary.get("keeping_value")) is not None:
        share = summary.get("keeping_share")
        kept = f"at least {percent(share)} of today's stock" if share else "the stock"
        amount = worth(keeping, summary.get("is_mean", False), words, summary["error_estimate"])
        yield (
            f"The best policy found that keeps {kept} {amount}, "
            f"which is {words.money(summary['value'] - keeping, 3)} less."
        )
    elif "keeping_value" in summary:
        yield "No policy that keeps the stock was found."


def _against_constant(summary: SolveSummary, constant: ConstantEffort, words: Wording) -> str:
    levels = listed(f"{words.name(name)} at {words.amount(name, at, 3)}" for name, at in constant["controls"].items())
    rival = f"the best constant effort found ({levels})"
    rival += ", which exhausts the stock" * constant.get("exhausts", False)
    rival += ", which ignores the limits" * ("limits" in summary)
    gain = constant["gain"]
    lead = "The optimum earns" if summary.get("exhausts") else "That is"
    # Only limits can make the optimum worth less, so any other shortfall is an error of the grids.
    if -summary["error_estimate"] * ("limits" not in summary) <= gain <= _NO_GAIN * abs(summary["value"]):
        return f"{lead} no more than {rival}."
    if abs(gain) <= (error := constant.get("error_estimate", 0.0)):
        return f"{lead} about as much as {rival}: the difference is within its error of {words.money(error, 1)}."
    share = f" ({abs(gain / constant['value']):.1%})" if abs(constant["value"]) > _NO_VALUE * abs(gain) else ""
    margin = f" That gain has an estimated error of {words.money(error, 1)}." if error > _SHARP * abs(gain) else ""
    return f"{lead} {words.money(abs(gain), 3)}{share} {'more' if gain > 0 else 'less'} than {rival}.{margin}"


def limits_on_path(run: Run) -> Iterator[str]:
    words = run.words
    path = run.tables["path"]
    if run.summary["model"] == "cohort":
        yield from years.limits_by_year(run)
        return
    for name, price in of_kind(path, "limit_price").items():
        limit = f"On this path the limit on {words.limit(name, run.limits[name])}"
        binding = np.flatnonzero(price > 0)
        if not len(binding):
            yield f"{limit} never binds."
            continue
        first, last = (words.time(float(path["time"][row]), 2) for row in binding[[0, -1]])
        span = f"from {f'about {first}' if binding[0] else 'the start'}"
        span += f" until about {last}" if binding[-1] < len(price) - 1 else " on" * bool(binding[0])
        verdict = f"{limit} binds {'at times ' * bool(np.any(np.diff(binding) > 1))}{span}"
        typical = f"{words.money(float(np.median(price[binding])), 3)} {words.per_time}"
        means = "Its price to every fleet is then" if run.is_game else f"{capital(words.easing(name))} then earns"
        yield f"{verdict}." if run.state else f"{verdict}. {means} typically {typical}."
