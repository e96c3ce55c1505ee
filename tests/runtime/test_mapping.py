"""The one way to map over nodes gives the same in a plain call, compiled, traced, batched and differentiated."""

import jax
import numpy as np
import pytest

from bayesgp.runtime.arrays import xp
from bayesgp.runtime.mapping import Batches, Mapper, Work

ITEMS, STARTS = np.arange(1.0, 11.0), np.array([0, 3, 4, 7, 0])


def from_first(scale, batch):
    """It shows where each batch starts."""
    return scale * xp.sin(batch) + batch[0]


def mapped(scale, used, stop, **work):
    with Mapper(scale, Work(100, "test", **work)) as mapper:
        return mapper.over(from_first, ITEMS, Batches(STARTS, used, stop, 3))


EXPECTED = 2 * np.sin(ITEMS) + np.repeat([1, 4, 5, 8], [3, 1, 3, 3])


@pytest.mark.parametrize("work", [{"workers": 1}, {}, {"compiling": True}])
def test_uneven_batches_are_joined_in_order(work):
    found = mapped(np.array(2.0), 4, 9, **work)
    np.testing.assert_allclose(found[:9], EXPECTED[:9], rtol=1e-14)
    assert np.isfinite(found).all()


def test_each_member_of_a_batch_has_its_own_count_and_derivative():
    used, stop = np.array([4, 2]), np.array([9, 4])
    found, slopes = jax.vmap(lambda *sizes: jax.jvp(lambda scale: mapped(scale, *sizes), (2.0,), (1.0,)))(used, stop)
    for values, slope, count in zip(found, slopes, stop, strict=True):
        np.testing.assert_allclose(values[:count], EXPECTED[:count], rtol=1e-14)
        np.testing.assert_allclose(slope, np.sin(ITEMS) * (count >= ITEMS), rtol=1e-14)
