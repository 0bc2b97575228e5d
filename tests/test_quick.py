"""A quick run gives the optimum of an easy case with less work, and says what it lacks."""

import pytest

import fe_harvest as fh


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [("coast", {"domain.size": 2}), ("pond-effort", {}), ("hake", {"horizon": 4, "max_effort": 0.5})],
)
def test_a_quick_run_agrees_with_a_full_one(name, changes, tmp_path):
    case = fh.load(name, changes)
    quick = fh.solve(case, quick=True, out=tmp_path / "run")
    full = fh.solve(case)
    assert quick.value == pytest.approx(full.value, rel=1e-4)
    assert repr(quick).startswith("This is a quick run")
    assert (quick.summary["error_estimate"], quick.summary["checks"], quick.summary["best_constant"]) == (
        None,
        [],
        None,
    )
    assert sum(quick.summary["work"].values()) < sum(full.summary["work"].values())
