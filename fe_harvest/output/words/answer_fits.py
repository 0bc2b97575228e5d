"""The answer of `fit`. What the data could not say comes first."""

from collections.abc import Iterator

import numpy as np

from fe_harvest.output.labels import listed, number, percent
from fe_harvest.output.run import Run
from fe_harvest.problem.summaries import Estimate, FitSummary

DERIVED = {"stock_today": "the stock today", "msy": "MSY", "stock_at_msy": "the stock at MSY"}
#: Two estimates that are correlated beyond this are hardly told apart.
_ENTANGLED = 0.98
#: A retrospective bias beyond this is a warning (Hurtado-Ferro and others, 2015).
_BIASED = 0.2


def _with_interval(estimate: Estimate) -> str:
    interval = f"{number(estimate['low'], 3)} to {number(estimate['high'], 3)}"
    return f"{number(estimate['value'])} ({interval if estimate['is_determined'] else 'not determined'})"


def fit(run: Run, summary: FitSummary) -> Iterator[str]:
    estimates = summary["estimates"]
    for name, estimate in estimates.items():
        if "at_bound" in estimate:
            yield f"Warning: {name} ends on the {estimate['at_bound']} of its range, {number(estimate['value'])}."
    if vague := [name for name, each in estimates.items() if not each["is_determined"] and "at_bound" not in each]:
        ranges = (f"{n} from {number(estimates[n]['low'], 3)} to {number(estimates[n]['high'], 3)}" for n in vague)
        yield (
            f"Warning: the data do not determine {listed(vague)}. They allow {listed(ranges)}, as far as the ranges "
            "let the search look. More data or a prior would help."
        )
    found = listed(f"{name} = {_with_interval(each)}" for name, each in estimates.items())
    yield f"The best fit, with 95% intervals, has {found}."
    derived = summary["derived"]
    if "stock_today" in derived:
        yield f"At the start of {summary['until']:g} the stock is {_with_interval(derived['stock_today'])}."
    if "msy" in derived and "stock_at_msy" in derived:
        yield (
            f"The greatest lasting catch (MSY) is {_with_interval(derived['msy'])} {run.words.per_time}, from a stock "
            f"of {_with_interval(derived['stock_at_msy'])}."
        )
        if "stock_today" in derived and derived["stock_at_msy"]["is_determined"]:
            share = derived["stock_today"]["value"] / derived["stock_at_msy"]["value"]
            yield f"Today's stock is {percent(share)} of that."
    yield f"The log likelihood is {number(summary['log_likelihood'], 6)}, and the AIC {number(summary['aic'], 5)}."
    yield from _doubts(summary)


def _doubts(summary: FitSummary) -> Iterator[str]:
    pairs = [
        f"{name} and {other}"
        for name, row in summary["correlations"].items()
        for other, correlation in row.items()
        if name < other and abs(correlation or 0) > _ENTANGLED
    ]
    if pairs:
        yield f"The data hardly tell these apart: {'; '.join(pairs)}."
    for series in summary["series"]:
        if series["autocorrelation"] > 2 / np.sqrt(series["times"]):
            yield (
                f"The residuals of {series['name']} come in runs (autocorrelation {series['autocorrelation']:.2f}), "
                "so the intervals are too narrow. The model lacks something, such as good and bad years."
            )
    if abs(bias := summary.get("mohns_rho") or 0) > _BIASED:
        yield (
            f"Warning: the last years' data change the picture. Fits without them put their last stock "
            f"{percent(abs(bias))} {'higher' if bias > 0 else 'lower'} on average (Mohn's rho)."
        )
