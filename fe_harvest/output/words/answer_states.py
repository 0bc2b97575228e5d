"""A steady state or a cycle in plain words, and what `steady` and `solve` both say of an optimum."""

from collections.abc import Iterator

from fe_harvest.output.labels import Wording, listed, number, percent, significant
from fe_harvest.output.run import Run
from fe_harvest.output.words.arcs import REGIMES, arcs, cycle_arcs
from fe_harvest.problem.summaries import SolveSummary, StateSummary, SteadySummary

#: An effort that varies by less than this share is one level, and one below this share of its highest is off.
_LEVEL = 1e-3
#: A regime on less than this share of a control's part is not named.
_SLIVER = 0.01
#: The most arcs, stretches and parameters that one sentence names. The report lists more.
_MOST_NAMED = 5
#: A sensitivity is worth a mention if 1% more of the parameter changes the value by this share.
_NOTICEABLE = 1e-6


def where(words: Wording, control: str) -> str:
    part = words.part(control)
    whole = {"the water": " throughout the water" * ("domain" in words.case), "the shore": " along the whole shore"}
    return whole.get(part, f" on {part}")


def policy(state: StateSummary, words: Wording) -> str:
    if "effort" in state:
        return f"an effort of {number(state['effort'])}"
    phrases = []
    for name, spread in state["controls"].items():
        low = spread["min"]
        high = spread["max"]
        ages = state.get("harvest_ages", {}).get(name)
        level = f"at {words.amount(name, spread['mean'])}"
        place = where(words, name)
        if ages and low < _LEVEL * high:
            spans = listed(f"{number(a, 3)} to {number(b, 3)}" for a, b in ages[:_MOST_NAMED])
            level = f"at up to {words.amount(name, high)} for ages {spans}"
        elif high - low > _LEVEL * abs(high):
            level = f"between {number(low, 3)} and {words.amount(name, high, 3)} (mean {number(spread['mean'], 3)})"
        if name in state.get("reserves", {}):
            place = f" on {words.part(name)}".replace("on the water", "in the water")
        phrases.append(f"{words.name(name)} {level}{place}")
    return listed(phrases)


def cycle_of(state: StateSummary, words: Wording) -> str:
    is_yearly = "period" in words.case and words.period == "year"
    return "yearly cycle" if is_yearly else f"cycle of period {words.duration(state['period'])}"


def earns(state: StateSummary, words: Wording, error: float | None = None) -> str:
    """`error` is that of the profit."""
    digits = significant(state["profit"], error, 6)
    earned = f"earns {words.money(state['profit'], digits)} {words.per_time}"
    if "period" in state:
        return f"{earned} on average"
    value = state.get("value")
    worth = "" if value is None else f", which is worth {words.money(value, digits)} for ever"
    return f"lands {number(state['yield'], 6)} and {earned}{worth}" if "effort" in state else earned + worth


def steady(run: Run, state: SteadySummary) -> Iterator[str]:
    words = run.words
    error = state.get("profit_error_estimate")
    opening = "In the steady state, hold"
    if "period" in state:
        opening = f"The best {cycle_of(state, words)} has"
    yield f"{opening} {policy(state, words)}. That {earns(state, words, error)}." + (
        f" The estimated error of the profit is {words.money(error, 1)}." if error else ""
    )
    yield from mixing(run)
    yield from ties(run)
    yield from switching(run)
    yield from details(run, state)
    if "defect" in state:
        yield (
            "Its defect is 0, so optimal paths can end in it."
            if not state["defect"]
            else f"Its defect is {state['defect']}: optimal paths do not end in it."
        )
    if "states" in state:
        count = len(state["states"])
        reachable = sum(other.get("defect") == 0 for other in state["states"])
        found = f"Steady states found: {count}, of which {reachable} with defect 0"
        yield (
            f"{f'Cycles found: {count}' if 'period' in state else found}. Which is best to "
            "head for depends on the initial stock; `solve` compares the paths."
        )
    if state.get("collapse_effort"):
        yield f"The stock collapses at a constant effort of {number(state['collapse_effort'], 3)}."
    if "second_order" in state:
        yield (
            "It passes the second-order test, though pulses may still earn more."
            if state["second_order"]["can_be_optimal"]
            else "It fails the second-order test: varying the effort from year to year earns more."
        )
        points = (f"{name} = {number(at)}" for name, at in state["reference_points"].items() if at is not None)
        yield f"Reference efforts: {listed(points)}."
    yield from sensitivities(run, state)


def mixing(run: Run) -> Iterator[str]:
    words = run.words
    for name, mixture in run.summary.get("mixing", {}).items():
        low, high = (words.amount(name, round(level, 6), 3) for level in (mixture["low"], mixture["high"]))
        yield (
            f"Pulses of {words.name(name)} beat every steady effort, so the efforts named here are means. Alternate "
            f"between {low} and {high}, for {percent(mixture['share'])} of the time at the higher. "
            "Ever faster pulses approach the earnings given, and none quite attain them."
        )
        if "pulse_value" in mixture:
            period = words.duration(mixture["pulse_period"])
            yield f"With one pulse in every {period} the policy is worth about {words.money(mixture['pulse_value'])}."


def ties(run: Run) -> Iterator[str]:
    words = run.words
    for name in run.case.get("controls", {}):
        if tied := run.tied_in(name):
            ways = {"space": f"all over {words.part(name)}", "time": "at all times"}
            yield f"The case ties {words.name(name)} to one level {listed(ways[axis] for axis in sorted(tied))}."


def switching(run: Run) -> Iterator[str]:
    """Yield the arcs of each linear control."""
    words = run.words
    of_cycle = cycle_arcs(run)
    subject = (
        "It"
        if not of_cycle
        else f"In each {run.period_name} it"
        if run.summary["verb"] == "steady"
        else "In that cycle it"
    )
    time = words.time_of_cycle if of_cycle else words.time
    for name, found in (of_cycle or arcs(run)).items():
        phrases = [f"{REGIMES[arc.regime]} until {time(arc.end)}" for arc in found[:-1]][:_MOST_NAMED]
        if not phrases and found[0].regime == "mixed":
            continue
        more = len(found) - 1 - len(phrases)
        last = f"switches {more} more time{'s' * (more > 1)}" if more else REGIMES[found[-1].regime]
        yield (
            f"Profit is linear in {words.name(name)}. {subject} is "
            f"{', then '.join([*phrases, last])}{' throughout' * (not phrases)}."
        )


def details(run: Run, state: StateSummary, lead: str = "") -> Iterator[str]:
    """Yield reserves, singular efforts, totals and the prices of limits. `lead` says which state is meant."""
    words = run.words
    is_cycle = "period" in state

    def sentence(text: str) -> str:
        return f"{lead}{text}." if lead else f"{text[0].upper()}{text[1:]}."

    for name, catch in state.get("catch", {}).items() if run.summary["model"] == "spatial" else ():
        stock = state["species"][name]
        is_mean = is_cycle or "domain" in run.case
        level = f"the stock of {words.name(name)} {'averages' if is_mean else 'is'} {words.amount(name, stock['mean'])}"
        yield sentence(level + f", and the catch is {words.catch(name, catch)}" * (catch > 0))
    for name, ssb in state.get("spawners", {}).items():
        landed = number(state["catch"][name])
        yield sentence(f"the spawning biomass of {words.name(name)} is {number(ssb)}, and it yields {landed} a year")
    for name, reserve in state.get("reserves", {}).items():
        spans = [f"{number(a, 3)} to {number(b, 3)}" for a, b in reserve.get("intervals", ()) if b > a]
        spans = [*spans[:_MOST_NAMED], *["more"] * (len(spans) > _MOST_NAMED)]
        places = f", at x = {listed(spans)} {words.length}".rstrip() if spans else ""
        is_closed = state["controls"][name]["min"] == 0
        how = "is best left as a reserve, with no {}" if is_closed else "has {} at its min"
        yield sentence(
            f"{percent(reserve['share'])} of {words.part(name)} {how.format(words.name(name))}"
            f"{f' all through the {run.period_name}' * is_cycle}{places}"
        )
    for name, shares in () if is_cycle else state.get("regimes", {}).items():
        held = {"min": shares["min"], "max": shares["max"], "singular": shares["singular"]}
        phrases = {REGIMES[regime]: held[regime] for regime in REGIMES if held.get(regime, 0) > _SLIVER}
        if len(phrases) > 1:
            parts = listed(f"{regime} on {percent(share)}" for regime, share in phrases.items())
            yield sentence(
                f"{'the control ' * (words.name(name) == name)}{words.name(name)} is {parts} of {words.part(name)}"
            )
        elif not lead:
            yield f"Profit is linear in {words.name(name)}, which is {listed(phrases)}."
    totals = state.get("totals", {})
    if run.summary["model"] == "age":
        totals = {name: spread for name, spread in totals.items() if name in run.limits}
    if totals:
        verb = "averages" if is_cycle else "is"
        levels = (
            f"the total of {words.total(name)} {verb} {words.of_total(name, spread['mean'])}"
            for name, spread in totals.items()
        )
        yield sentence(listed(levels))
    for name, limit in state.get("limits", {}).items():
        price = f"{words.money(limit['price'])} {words.per_time}{' on average' * is_cycle}"
        means = "its price to every fleet is" if run.is_game else f"{words.easing(name)} would earn"
        verdict = f"binds: {means} {price}" if limit["price"] > 0 else "does not bind"
        yield sentence(f"the limit on {words.limit(name, run.limits[name])} {verdict}")


def valued(summary: SolveSummary | SteadySummary) -> str:
    """Return what the sensitivities are derivatives of."""
    return "mean profit" if summary.get("value") is None or summary.get("is_mean") else "value"


def elasticities(run: Run, summary: SolveSummary | SteadySummary) -> dict[str, float]:
    """Return the relative change of the value for a relative change of each parameter, the largest first.

    A parameter is left out unless both have a relative change.
    """
    value = summary.get("value")
    if value is None and summary["verb"] == "steady":
        value = summary["profit"]
    levels = {name: level for name, level in run.parameters.items() if not isinstance(level, str) and level}
    found = {
        name: derivative * levels[name] / abs(value)
        for name, derivative in summary.get("sensitivities", {}).items()
        if derivative is not None and name in levels and value
    }
    return dict(sorted(found.items(), key=lambda item: -abs(item[1])))


def sensitivities(run: Run, summary: SolveSummary | SteadySummary) -> Iterator[str]:
    changes = [(name, e / 100) for name, e in elasticities(run, summary).items() if abs(e) / 100 > _NOTICEABLE]
    if changes:
        effects = listed(f"{percent(change, '+')} for {name}" for name, change in changes[:_MOST_NAMED])
        yield f"If a parameter is 1% larger, the {valued(summary)} changes by {effects}."
