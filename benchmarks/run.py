"""All benchmarks, or those named: ./run benchmark [NAME …]. docs/performance.md holds the figures."""

import compileall
import json
import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from measure import Measured, in_turns, measure, once, product, release

HERE = Path(__file__).parent
CASES = HERE.parent / "tests/cases"
CONSTANCE = CASES / "constance.toml"
#: The release that times are held against.
EARLIER = "2ac557e"
SHORELINES = HERE.parent.parent / "shared/data/lakes"


def show(work: str, run: Measured) -> None:
    output = run.output
    if output is not None and "verb" in output:
        kept = {
            key: output[key]
            for key in ("value", "profit", "error_estimate", "defect", "iterations", "work")
            if key in output
        }
        output = kept | {"nodes": output.get("mesh", {}).get("nodes")}
    print(
        f"{work:44}{run.seconds:7.2f} s {run.gigabytes:6.2f} GB  {'did not finish' if output is None else output}",
        flush=True,
    )


def inside(name: str, *arguments: Any, **options: Any) -> Measured:
    return measure([HERE / "internals.py", name, json.dumps(arguments)], **options)


def lake(size: float, degree: int = 1) -> dict[str, Any]:
    return {"domain.degree": degree, "domain.size": size, "domain.shore_size": size}


def shoreline(name: str) -> str:
    return str((SHORELINES / f"{name}.geojson").resolve())


def against_peer(name: str, case: str, changes: dict[str, Any]) -> None:
    show(name, product("solve", case, changes))
    with tempfile.TemporaryDirectory() as folder:
        inside("export", case, changes, f"{folder}/problem.npz")
        peer = measure([HERE / "peer.py", f"{folder}/problem.npz"], limit=300)
    show(f"{name}, CasADi + IPOPT", peer)
    ours = inside("quick", case, changes).output
    if peer.output and ours:
        ratio = peer.output["seconds"] / ours["seconds"]
        print(f"{name}, quick and imported: {ours['seconds']:.2f} s, {ratio:.3g} times as fast as the peer", flush=True)


def speedups() -> None:
    with release(EARLIER) as earlier:
        for case in ("perch", "lake", HERE / "plain-ages.toml"):
            solve = partial(product, "solve", case, {}, is_on_one_core=True, repeats=1)
            then, now = in_turns(partial(solve, env=earlier), solve)
            show(f"solve {Path(case).stem}, at {EARLIER}", then)
            show(f"solve {Path(case).stem}, {then.seconds / now.seconds:.2f} times as fast", now)


def constant_efforts() -> None:
    cases = [("coast", {}), ("lake", {}), ("perch", {}), ("lake", lake(0.25, degree=2))]
    cases.append((str(HERE / "plain-ages.toml"), {}))
    if SHORELINES.exists():
        cases += [(str(CONSTANCE), changes) for changes in ({}, {"domain.file": shoreline("victoria")})]
    for case, changes in cases:
        name = Path(changes.get("domain.file", case)).stem
        show(f"best constant effort of {name}", inside("constant_share", case, changes, repeats=1))


def growth() -> None:
    """Each kind of work at one size and at ten times that."""
    seasons = CASES / "closed-season.toml"
    pairs = {
        "nodes of a path": [("solve", "lake", lake(size, degree=2), 1, "") for size in (0.5, 0.158)],
        "nodes with seasons and a quota": [("solve", "perch", {"domain.size": size}, 1, "") for size in (1, 0.25)],
        "years of a path with seasons": [("solve", seasons, {"horizon": years}, 1, "") for years in (5, 50)],
        "years of a cohort plan": [("solve", "hake", {"horizon": years}, 1, "") for years in (30, 300)],
        "replicates": [("simulate", "assessed", {"horizon": 100}, 1, f"--replicates {n}") for n in (1000, 10_000)],
    }
    for name, pair in pairs.items():
        small, large = (product(*each, repeats=1) for each in pair)
        show(name, small)
        show(
            f"{large.seconds / small.seconds:.1f} × the time, {large.gigabytes / small.gigabytes:.1f} × the memory",
            large,
        )


def two_ranks() -> None:
    solve = partial(product, "solve", "lake", lake(0.125, degree=2), repeats=1)
    one, two = in_turns(solve, partial(solve, ranks=2))
    show("lake path, 70,000 nodes, on 1", one)
    show(f"on 2, {one.seconds / two.seconds:.2f} times as fast", two)


def seasons_on_a_lake() -> None:
    show("perch, 20,000 nodes, on 2", product("solve", "perch", {"domain.size": 0.12}, ranks=2, limit=3600))


def start() -> None:
    run = measure(["-m", "fe_harvest", "--help"])
    show("--help", Measured(run.seconds, run.gigabytes, {}))
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "fe_harvest", "solve", "lake", "--json", "--quiet", "--out"]
        for name in ("first run", "again"):
            show(f"solve lake, {name}", once([*command, f"{folder}/{name}"], os.environ | {"XDG_CACHE_HOME": folder}))


def peers() -> None:
    against_peer("coast path to 1e-4", "coast", {"domain.size": 0.4})
    against_peer("lake path, 1,000 nodes", "lake", lake(0.55))


def examples() -> None:
    for name in ("coast", "lake", "perch", "prey-predator", "pond-effort", "hake"):
        show(f"solve {name}", product("solve", name, {}))
    show("periodic selective", product("periodic", "selective", {}))
    flat = {"domain.rectangle": [[-14, -7], [14, 7]], "domain.size": 0.95, "domain.degree": 1, "b": 0.65}
    show(
        "shallow lake in 2D",
        product("solve", "shallow-lake", flat | {"species.P.initial": "0.5+0.2*cos(x/4)*cos(y/3)"}),
    )


def lakes() -> None:
    for name, count in (("constance", 1), ("constance", 2), ("saimaa", 2), ("victoria", 2)):
        if SHORELINES.exists():
            show(
                f"Lake {name.title()}, on {count}", product("solve", CONSTANCE, {"domain.file": shoreline(name)}, count)
            )


def textbook() -> None:
    for name in ("halibut", "volterra", "linear-shore", "lease", "port", "taxis"):
        show(f"solve {name}", product("solve", name if name in ("halibut", "volterra") else CASES / f"{name}.toml", {}))
    for name in ("reserve", "bay", "river"):
        show(f"steady {name}", product("steady", name, {}))


def constrained() -> None:
    if SHORELINES.exists():
        for name in ("quota", "seasons"):
            show(f"Constance, {name}, 2 ranks", product("solve", HERE / f"constance-{name}.toml", {}, ranks=2))
        show("iterations for a step", inside("kept", str(HERE / "constance-quota.toml"), {"domain.size": 0.6}, ranks=2))


def games() -> None:
    show("compete two-shores", product("compete", "two-shores", {}))
    if SHORELINES.exists():
        show("Constance, three players, 2 ranks", product("compete", CASES / "constance-shared.toml", {}, ranks=2))


def fits() -> None:
    show("fit surveyed", product("fit", "surveyed", {}))
    with tempfile.TemporaryDirectory() as folder:
        measure([HERE / "lake_survey.py", folder], repeats=1)
        show("fit to 500 hauls on a lake, 2 ranks", product("fit", f"{folder}/lake.toml", {}, ranks=2))


def sweeps() -> None:
    show("sweep of 100 steady states", product("sweep steady", "coast", {}, own="--vary c=0.1:0.3:100"))


def rules() -> None:
    for name in ("assessed", "good-years"):
        show(f"{name}, 1,000 × 100 years", product("simulate", name, {"horizon": 100}, own="--replicates 1000"))
        show(f"tune {name}", product("tune", name, {}))


def rules_on_a_lake() -> None:
    growth = "growth_rate * perch * (summer * exp(luck) - perch / habitat)"
    changes = {"horizon": 20, "noise.luck.sd": 0.3, "species.perch.growth": growth, "rule.boats": 0.5}
    show("perch, 100 × 20 years, 2 ranks", product("simulate", "perch", changes, 2, "--replicates 100"))


def quick() -> None:
    for name in ("coast", "lake"):
        for flags in ("", "--quick"):
            show(f"solve {name} {flags}", product("solve", name, {}, own=flags))


def baseline() -> None:
    show("[value, forward sweeps, adjoint sweeps]", inside("baseline"))


def paths() -> None:
    show("a path in forward simulations", inside("sweeps", "lake", lake(0.16)))
    for nodes, size in (("10,000", 0.32), ("100,000", 0.1)):
        for count in (1, 2):
            show(f"lake path, {nodes} nodes, on {count}", product("solve", "lake", lake(size, degree=2), ranks=count))


def million() -> None:
    for nodes, size in (("250,000", 0.0666), ("1,000,000", 0.0333)):
        run = product("solve", "lake", lake(size, degree=2), ranks=2, limit=1800, env={"FE_HARVEST_MEMORY_GB": "18"})
        show(f"lake path, {nodes} nodes, on 2", run)


def space_age() -> None:
    square = {"domain.rectangle": [[0, 0], [1, 1]], "age.cells": 100, "species.p1.initial": "3+2*cos(pi*x)*cos(pi*y)"}
    for nodes, size in (("1,000", 1 / 31), ("10,000", 0.01)):
        show(
            f"space × age, {nodes} nodes, 2 ranks",
            product("solve", "prey-predator", square | {"domain.size": size}, ranks=2),
        )


def steady() -> None:
    box = {"domain.box": [[0, 0, 0], [20, 10, 10]], "domain.size": 0.43}
    show("steady, 200,000 nodes in 3D, 2 ranks", product("steady", "coast", box, ranks=2))
    show("steady, 1,000,000 nodes in 2D, 2 ranks", product("steady", "lake", lake(0.016), ranks=2))


def crowd() -> None:
    square = {"domain.rectangle": [[0, 0], [20, 20]], "domain.degree": 1, "domain.size": 0.02}
    for count in (1, 64):
        show(f"steady, 1,000,000 cells, on {count}", product("steady", "coast", square, ranks=count, limit=3600))


def ranks() -> None:
    multigrid = {"PETSC_OPTIONS": "-harvest_direct_limit 0 -harvest_factorised_limit 0"}
    for count in (1, 2, 4, 8):
        show(f"iterations, {count} ranks", inside("ranks", "lake", lake(0.1), ranks=count, env=multigrid))


JOBS = (
    start,
    peers,
    speedups,
    constant_efforts,
    growth,
    two_ranks,
    examples,
    textbook,
    lakes,
    constrained,
    games,
    baseline,
    paths,
    space_age,
    steady,
    ranks,
    fits,
    sweeps,
    rules,
    rules_on_a_lake,
    quick,
)
#: These take minutes and many GB each, and run only if they are named.
LARGE_JOBS = (million, crowd, seasons_on_a_lake)
BENCHMARKS = {job.__name__: job for job in (*JOBS, *LARGE_JOBS)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"unknown: {', '.join(unknown)}. The benchmarks are: {', '.join(BENCHMARKS)}")
    # As pip does when it installs a wheel.
    compileall.compile_dir(HERE.parent / "fe_harvest", quiet=1)
    for name in sys.argv[1:] or [job.__name__ for job in JOBS]:
        BENCHMARKS[name]()
