"""The search for the best level of one control, on functions whose best level is known."""

import numpy as np
import pytest

from fe_harvest.analyses.lone_level import LoneLevel
from fe_harvest.problem.discretisation import LIMIT_GRACE, Trial

ACCURACY = 3e-5


def searched(trial, first, highest):
    made = {first: trial(first)}
    while True:
        best = max((u for u in made if made[u].slack >= -LIMIT_GRACE), key=lambda u: made[u].value)
        level = LoneLevel(made, best, (0.0, highest), 1.0, ACCURACY, 0.0).next()
        if level is None:
            return made[best].value, len(made)
        assert 0 <= level <= highest and len(made) < 30
        made[level] = trial(level)


@pytest.mark.parametrize(
    ("kind", "loss", "trials"), [("smooth", 1e-4, 8), ("limit", 1e-4, 7), ("kink", 1e-3, 14), ("cliff", 3e-2, 12)]
)
def test_the_best_level_is_found_in_few_trials(kind, loss, trials):
    random = np.random.default_rng(5)
    counts = []
    for _ in range(100):
        top = np.exp(0.7 * random.normal())
        power = random.uniform(0.2, 3)
        highest = random.choice([np.inf, top * random.uniform(0.7, 3)])
        edge = top * random.uniform(0.6, 1.2)

        def trial(level, top=top, power=power, edge=edge):
            value = (level / top * np.exp(1 - level / top)) ** power - (kind == "kink") * 0.3 * abs(level - edge) / top
            has_collapsed = kind == "cliff" and level > edge
            slack = 1 - (level / edge) ** 0.7 if kind == "limit" else 1.0
            return Trial(value / (1 + has_collapsed), slack, has_collapsed, is_abrupt=kind == "cliff")

        found, count = searched(trial, top * random.uniform(0.3, 0.6), highest)
        candidates = (trial(min(level, highest)) for level in (edge, *np.linspace(0.5, 1.3, 400) * top))
        assert found > max(each.value for each in candidates if each.slack >= 0) - loss
        counts.append(count)
    assert np.mean(counts) < trials


@pytest.mark.parametrize(("slope", "best"), [(1.0, 2.0), (-1.0, 0.0)])
def test_a_value_without_a_top_is_best_at_a_bound(slope, best):
    assert searched(lambda level: Trial(slope * level), 0.7, 2.0)[0] == slope * best


def test_levels_that_cannot_be_simulated_are_backed_away_from():
    found, _ = searched(lambda level: Trial(level if level < 1 else -np.inf, is_abrupt=level >= 1), 0.5, np.inf)
    assert 0.97 < found < 1
