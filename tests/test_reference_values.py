"""The command, on the cases whose answers were computed by other means."""

import json
import re
import shlex
import tomllib

import pytest
from helpers import ROOT, SHARED, cli, cli_here

CASES = ROOT / "tests" / "cases"
CHECKS = {
    f"{topic}.{name}": check
    for topic, group in tomllib.loads((CASES / "checks.toml").read_text()).items()
    for name, check in group.items()
}


def holds(summary, key, want):
    got = summary
    for part in key.split("."):
        got = got[int(part)] if isinstance(got, list) else got[part]
    if not isinstance(want, dict):
        return got == want
    if "has" in want:
        return all(any(all(holds(item, *pair) for pair in entry.items()) for item in got) for entry in want["has"])
    if "near" in want:
        return abs(got - want["near"]) <= want.get("atol", 0) + want.get("rtol", 0) * abs(want["near"])
    return want.get("at_least", got) <= got <= want.get("at_most", got)


def estimated(summary, expected):
    """The reference and the error estimate of each figure that has both: a path's value, or a steady state's."""
    if summary["verb"] != "steady":
        estimates = {"value": summary.get("error_estimate")}
    elif (of_profit := summary.get("profit_error_estimate")) is not None:
        estimates = {"profit": of_profit, "value": of_profit * abs((summary["value"] or 0) / (summary["profit"] or 1))}
    else:
        estimates = {}
    references = {key: expected.get(key, {}).get("near") for key in estimates}
    return {key: (references[key], size) for key, size in estimates.items() if references[key] and size is not None}


def marked(name):
    mark = CHECKS[name].get("mark")
    return pytest.param(name, marks=[getattr(pytest.mark, mark)] if mark else [])


@pytest.mark.parametrize("name", [marked(name) for name in CHECKS])
def test_reference_value(name, tmp_path):
    check = CHECKS[name]
    words = shlex.split(check["run"])
    if (CASES / words[1]).exists() and "shared/data" in (CASES / words[1]).read_text() and not SHARED.is_dir():
        pytest.skip("the public data folder is absent")
    words += ["--json", "--out", tmp_path / "run"]
    done = cli(*words, ranks=check["ranks"], cwd=CASES) if "ranks" in check else cli_here(*words, cwd=CASES)
    assert "Traceback" not in done.stderr
    if "refused" in check:
        assert done.returncode == 2
        assert re.search(check["refused"], done.stderr, re.IGNORECASE | re.DOTALL)
        assert done.stderr.count("fe-harvest: error") == 1
        return
    assert done.returncode == 0, done.stderr[-1000:]
    summary = json.loads(done.stdout)
    for key, want in check["expect"].items():
        assert holds(summary, key, want), f"{key} should be {want}: {done.stdout[:1500]}"
    for key, (reference, estimate) in estimated(summary, check["expect"]).items():
        # A reference is good to its last digit, unless its method is known to be rougher.
        uncertainty = check.get("reference_error", 10.0 ** -len(str(reference).split(".")[1]))
        assert abs(summary[key] - reference) <= estimate + uncertainty, f"the estimate of the {key} is not honest"
    assert (tmp_path / "run" / "report.html").read_text().count("data:image/png") >= 1
