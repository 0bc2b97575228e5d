"""`fit`, and starting any other verb from a fit."""

from pathlib import Path
from typing import Any

from fe_harvest.api.arguments import EarlierRun, opened
from fe_harvest.api.result import Result
from fe_harvest.api.simulators import simulated
from fe_harvest.case.case import Case, without
from fe_harvest.errors import InputError
from fe_harvest.numerics.parallel import Comm
from fe_harvest.problem.outcome import Outcome


def fit_outcome(case: Case, comm: Comm) -> Outcome:
    from fe_harvest.analyses.fitting.fit import fit
    from fe_harvest.case.fitting import fit_problem, recruitment_problem

    simulator, scope, first_year, fishery = simulated(case, comm)
    if case._checked.observations or fishery is None:
        return fit(simulator, fit_problem(case, scope, simulator, first_year), comm)
    from fe_harvest.families.cohort.formulas import rounded

    laws = {stock.name: (stock.recruitment.formula, stock.lag) for stock in fishery.stocks if stock.recruitment}
    problem, assessments = recruitment_problem(case, scope, simulator, first_year or 0.0, laws)
    outcome = fit(simulator, problem, comm, lambda law, share: rounded(law, ["ssb"], share))
    outcome.tables |= {
        "assessment" + f"-{number}" * bool(number): each for number, each in enumerate(assessments.values())
    }
    return outcome


def fitted(case: Case, source: EarlierRun, comm: Comm) -> Case:
    """Return the case with a fit's parameters, and starting from the stock and at the time where its past ends."""
    result = opened(source, case, comm)
    summary = result.summary
    name = source if isinstance(source, str | Path) else "the run"
    if summary["verb"] != "fit":
        raise InputError(f"{name} is a run of `{summary['verb']}`, and no fit")
    checked = case._checked
    if unknown := [each for each in summary["estimates"] if each not in checked.parameters]:
        raise InputError(f"{name} estimated {unknown[0]}, which is no parameter of this case")
    changes: dict[str, Any] = {f"parameters.{each}": found["value"] for each, found in summary["estimates"].items()}
    if "until" in summary:
        species = list(checked.species) or ["stock"]
        if set(species) != set(summary["today"]["species"]):
            raise InputError(
                f"{name} is a fit of {', '.join(summary['today']['species'])}, and this case has {', '.join(species)}"
            )
        changes |= {"first_year": summary["until"], "last": summary["last"] | checked.last}
        for number, (each, spread) in enumerate(summary["today"]["species"].items()):
            if checked.model == "cohort":
                prefix = f"species.{each}." * bool(checked.species)
                changes[f"{prefix}at_age.abundance"] = result.tables[f"today-{number}"]["abundance"].tolist()
            elif checked.model == "spatial":
                changes[f"species.{each}.initial"] = spread["mean"]
    changed = without(case, "history", "observations").set(changes)
    changed._fit = result
    undetermined = [each for each, found in summary["estimates"].items() if not found["is_determined"]]
    if undetermined:
        changed._notes = [
            *changed._notes,
            f"The fit's data did not determine {', '.join(undetermined)}, and this answer rests on them.",
        ]
    return changed


def todays_stock(case: Case) -> Result | None:
    """Return the fit that a case starts from, if today's stock is a field that no key of the case could hold."""
    result: Result | None = case._fit
    is_field = case._checked.model == "age" or getattr(case._checked, "domain", None) is not None
    return result if result and is_field and "until" in result.summary else None
