import numpy as np
import pytest

from tvsim.errors import InputError
from tvsim.errors.checks import as_covariance


@pytest.mark.parametrize("seed", range(20))
def test_units_do_not_decide_what_is_a_covariance(seed):
    rng = np.random.default_rng(seed)
    units, root = 10 ** rng.uniform(-6, 6, 4), rng.normal(size=(4, 2)) * [[1], [1], [1], [seed % 2]]
    scales, singular = np.outer(units, units), root @ root.T
    np.testing.assert_allclose(as_covariance(scales * singular, "Q", 4), scales * singular)
    for entries, message in [([1.01, 1.01], "negative eigenvalue"), ([0.5, 0.51], "symmetric")]:
        wrong = np.eye(4)
        wrong[0, 1], wrong[1, 0] = entries
        with pytest.raises(InputError, match=message):
            as_covariance(scales * wrong, "Q", 4)
