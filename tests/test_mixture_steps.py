"""The Jacobian from which the interior-point method steps, where a control is a mixture."""

import numpy as np
import pytest

from fe_harvest.families.spatial.discrete.pointwise import weaken_saddles


@pytest.mark.parametrize("levels", [[1], [1, 2]])
def test_saddles_become_maxima_and_maxima_stay_as_they_are(levels):
    random = np.random.default_rng(3)
    controls = [0, *levels]
    entries = {(i, i): -np.exp(random.normal(size=(200, 1))) for i in controls}
    for level in levels:
        entries[0, level] = entries[level, 0] = random.normal(size=(200, 1))

    def hessians():
        return np.array([[entries.get((i, j), np.zeros((200, 1)))[:, 0] for j in controls] for i in controls]).T

    before = hessians()
    is_maximum = np.linalg.eigvalsh(before)[:, -1] < 0
    weaken_saddles(entries, controls, levels)
    assert 50 < is_maximum.sum() < 150
    assert np.array_equal(hessians()[is_maximum], before[is_maximum])
    assert np.linalg.eigvalsh(hessians()).max() < 0
