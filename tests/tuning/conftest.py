import math

import pytest

from tvsim.engine.compiled import CHEAP_WAYS


@pytest.fixture(scope="module", autouse=True)
def one_code_for_each_diagram():
    """The tests together would earn optimized code, which compiles again and rounds otherwise."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(CHEAP_WAYS, "unoptimized", (math.inf, 0))
        yield
