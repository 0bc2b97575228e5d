"""The answer of `compete` in plain words."""

from collections.abc import Iterator

from fe_harvest.output.labels import Wording, listed, number, percent
from fe_harvest.output.run import Run, of_kind
from fe_harvest.output.words import answer_states as states
from fe_harvest.output.words.answer_paths import course, limits_on_path, worth
from fe_harvest.output.words.answer_years import efforts_by_year
from fe_harvest.problem.summaries import Charge, CompeteSummary

#: A charge below this share of the highest shadow price, or of the highest fee, is an error of the grids.
_NO_TAX = 1e-3


def compete(run: Run, summary: CompeteSummary) -> Iterator[str]:
    words = run.words
    is_mean = summary["is_mean"]
    kind = "Under open access" if summary["open_access"] else "In this equilibrium"
    if summary["model"] == "cohort":
        yield f"This is {'open access' if summary['open_access'] else 'an equilibrium of the players'}."
        yield from efforts_by_year(run)
    else:
        yield course(run, summary, of_kind(run.tables["path"], "effort"), f"{kind} the fleets")
    yield from states.switching(run)
    if summary["exhausts"]:
        yield f"The stock of {listed(map(words.name, summary['exhausts']))} collapses."
    yield from limits_on_path(run)
    if summary["target"] and not summary["exhausts"]:
        yield from states.details(run, summary["target"], "In the long run ")

    def shown(value: float) -> float:
        """Rounding errors must not be passed off as a value."""
        return value if abs(value) > summary["error_estimate"] else 0.0

    error = summary["error_estimate"]
    yield (
        f"The fishery {worth(shown(summary['value']), is_mean, words, error)}, "
        f"with an estimated error of {words.money(error, 1)}."
    )
    for name, player in summary["players"].items():
        yield (
            f"The part of {name} {worth(shown(player['value']), is_mean, words, error)}, against "
            f"{words.money_within(player['value_together'], error)} under a sole owner's policy."
        )
    yield from _against_together(summary, words)
    yield from _taxes(run, summary)
    if not summary["open_access"]:
        yield (
            f"The most that a player was found to gain by deviating is {words.money(summary['deviation_gain'], 2)}. "
            "The equilibrium is open-loop: each player commits to a plan and does not react to the stock. There may "
            "be other equilibria."
        )


def _against_together(summary: CompeteSummary, words: Wording) -> Iterator[str]:
    together = summary["together"]
    lost = summary["rent_lost"]
    share = f" ({percent(lost / together['value'])})" if together["value"] > together["error_estimate"] else ""
    is_lost = abs(lost) > summary["error_estimate"] + together["error_estimate"]
    verdict = f"{words.money(lost)}{share} of the rent is lost" if is_lost else "no rent is lost"
    yield f"Under a sole owner the fishery {worth(together['value'], summary['is_mean'], words)}, so {verdict}."
    if (own := summary["target"]) and (best := together["target"]):
        for name, stock in own["species"].items():
            level = "0" if name in summary["exhausts"] else words.amount(name, stock["mean"])
            kept = "0" if name in together["exhausts"] else words.amount(name, best["species"][name]["mean"])
            yield f"In the long run the mean stock of {words.name(name)} is {level}, against {kept} under a sole owner."


def _taxes(run: Run, summary: CompeteSummary) -> Iterator[str]:
    words = run.words
    owner = run.tables["together"]

    def levels(charge: Charge, size: float) -> str:
        first, last = (level if abs(level) > _NO_TAX * size else 0.0 for level in (charge["first"], charge["last"]))
        return f"{number(first, 3)} at first and {words.money(last, 3)} in the end"

    charges = []
    for control, taxes in summary.get("taxes", {}).items():
        gear = words.name(control)
        for name, tax in taxes["landings"].items():
            size = float(abs(owner[f"shadow_price_{name}"]).max())
            charges.append(f"{levels(tax, size)} on each unit of {words.name(name)} that {gear} removes")
        if fee := taxes.get("effort"):
            charges.append(f"{levels(fee, max(fee['max'], -fee['min']))} on each unit of {gear}")
    if charges:
        means = " These are means over the places fished." * ("domain" in words.case)
        yield f"The sole owner's policy meets each player's conditions under a tax of {'; '.join(charges)}.{means}"
