"""The answer of `tune`, and of `simulate` under a rule or under chance."""

from collections.abc import Iterator

import numpy as np

from fe_harvest.output.labels import listed, number, percent
from fe_harvest.output.run import Run, of_kind
from fe_harvest.output.words.answer_paths import worth
from fe_harvest.problem.summaries import Performance, RuleSummary


def _give_or_take(error: float | None) -> str:
    return f" (standard error {number(error, 2)})" if error else ""


def _worth(run: Run, performance: Performance, is_mean: bool) -> str:
    """Word a value to the second digit of its standard error."""
    value = performance["value"]
    if error := performance["standard_error"]:
        value = round(value, 1 - int(np.floor(np.log10(error))))
    return worth(value, is_mean, run.words)


def ruled(run: Run, summary: RuleSummary) -> Iterator[str]:
    words = run.words
    yield from _chosen(run, summary)
    mean = f", as the mean of {summary['replicates']:,} {'fresh ' * ('tuned' in summary)}futures"
    yield (
        f"This {'rule' if run.case.get('rule') else 'policy'} {_worth(run, summary, summary['is_mean'])}"
        f"{(mean + _give_or_take(summary['standard_error'])) * bool(summary['replicates'])}."
    )
    yield from _first_period(run)
    yield from _risks(run, summary)
    if summary["replicates"] and summary["catch_variability"] is not None:
        change = percent(summary["catch_variability"])
        yield f"The catch changes by {change} on average from one {words.period} to the next."
    for name, share in summary["collapsed"].items():
        if share:
            futures = f" in {percent(share)} of the futures" * bool(summary["replicates"])
            yield f"The stock{f' of {words.name(name)}' * (name != 'stock')} has collapsed by the end{futures}."
    if constant := summary.get("best_constant"):
        efforts = listed(f"{words.name(name)} = {number(each, 3)}" for name, each in constant["controls"].items())
        gain = constant["gain"]
        yield (
            f"The best constant effort, {efforts}, {_worth(run, constant, summary['is_mean'])}"
            f"{'' if constant['meets_risks'] else ', and does not keep within the risks'}. The rule gets "
            f"{words.money(abs(gain), 3)} {'less' if gain < 0 else 'more'}"
            f"{_give_or_take(constant['gain_standard_error'])}."
        )
    if bound := summary.get("foresight"):
        yield (
            f"A manager who knew every {words.period} in advance{' and kept no limit' * bool(summary['limits'])} would "
            f"get {words.money(bound['value'])}{_give_or_take(bound['standard_error'])}. "
            f"No rule that is set once a {words.period} does better."
        )


def _chosen(run: Run, summary: RuleSummary) -> Iterator[str]:
    if "tuned" not in summary:
        return
    chosen = [f"{name} = {number(value, 3)}" for name, value in summary["tuned"].items()]
    chosen += ["the shape that the report draws"] * ("shape-0" in run.tables)
    if summary["meets_risks"]:
        yield f"The best rule has {listed(chosen)}."
    else:
        yield f"Warning: no rule within the ranges keeps within the allowed risks. The nearest has {listed(chosen)}."


def _first_period(run: Run) -> Iterator[str]:
    table = run.tables["futures"]
    words = run.words
    when = f"{table['year'][0]:g}" if "year" in table else f"the first {words.period}"
    efforts = (f"{words.name(name)} = {number(float(each[0]), 3)}" for name, each in of_kind(table, "effort").items())
    catches = of_kind(table, "catch")
    caught = (
        f"{number(float(each[0]))}{f' of {words.name(name)}' * (len(catches) > 1)}" for name, each in catches.items()
    )
    yield f"In {when} it sets {listed(efforts)}, and catches {listed(caught)}."


def _risks(run: Run, performance: Performance) -> Iterator[str]:
    table = run.tables["futures"]
    period = run.words.period
    for name, risk in performance["limits"].items():
        limit = f"on {run.words.limit(name, run.limits[name])}"
        if not risk["worst_risk"]:
            yield f"The limit {limit} always holds."
            continue
        worst = int(np.argmax(table[f"risk_{name}"]))
        when = f"{table['year'][worst]:g}" if "year" in table else f"{period} {worst + 1}"
        allowed = risk["allowed"]
        is_excess = allowed is not None and risk["risk"] > allowed + 2 * (risk["standard_error"] or 0)
        yield (
            f"{'Warning: the' if is_excess else 'The'} limit {limit} is broken in {risk['risk']:.1%} of the {period}s"
            f"{'' if 'horizon' in run.case else ' in the long run'}"
            f"{'' if allowed is None else f', where {percent(allowed)} are allowed'}. "
            f"The risk is greatest in {when}, at {risk['worst_risk']:.1%}."
        )
