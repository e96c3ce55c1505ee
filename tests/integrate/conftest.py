import numpy as np
import pytest


@pytest.fixture(autouse=True)
def failures_show_as_nan():
    """As they do inside every public function."""
    with np.errstate(all="ignore"):
        yield
