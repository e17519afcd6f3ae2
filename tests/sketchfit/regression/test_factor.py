import subprocess
import sys

import numpy as np
import pytest

from sketchfit._regression.factor import Factor
from tests.scenarios import ROOT


@pytest.mark.parametrize("width", [1, 9, 64, 65, 130])
def test_it_solves_and_whitens_whatever_the_columns_sizes(width):
    rng = np.random.default_rng(width)
    rows, sizes = rng.normal(size=(3 * width, width)), 10.0 ** rng.integers(-30, 30, width)
    matrix, wanted = rows.T @ rows * np.outer(sizes, sizes), rng.normal(size=(width, 2)) / sizes[:, None]
    factor = Factor(matrix)
    np.testing.assert_allclose(factor.solve(matrix @ wanted), wanted, rtol=1e-6)
    np.testing.assert_allclose(factor.solve(matrix @ wanted[:, 0]), wanted[:, 0], rtol=1e-6)
    axes = factor.whitening()
    np.testing.assert_allclose(axes.T @ matrix @ axes, np.eye(width), atol=1e-8)
    assert not np.tril(axes, -1).any()


@pytest.mark.parametrize("width", [3, 70])
def test_a_matrix_with_a_negative_direction_is_refused(width):
    with pytest.raises(np.linalg.LinAlgError):
        Factor(3 - 2 * np.eye(width))


LOADED_DURING_A_FIT = """
import sys, numpy as np, threadpoolctl
from sketchfit._regression.factor import Factor
from sketchfit._regression.threads import one_thread
threads = lambda: [library["num_threads"] for library in threadpoolctl.threadpool_info()]
usual = set(threads())
with one_thread():
    Factor(np.eye(9)).whitening()
    assert "scipy.linalg" not in sys.modules
    Factor(np.eye(99))
    assert "scipy.linalg" in sys.modules and set(threads()) == {1}
assert set(threads()) == usual
"""


def test_only_a_wide_matrix_loads_scipy_whose_threads_are_then_limited_too():
    subprocess.run([sys.executable, "-c", LOADED_DURING_A_FIT], cwd=ROOT, check=True)
