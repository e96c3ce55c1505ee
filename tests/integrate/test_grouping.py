import jax
import numpy as np
import pytest

from bayesgp.integrate.grouping import group_rows

KEYS = np.array([[2.0, 0], [1, 0], [2, 0], [2, 1], [2, 0], [1, 0], [2, 0], [0, 0], [1, 0]])


@pytest.mark.parametrize("group", [group_rows, jax.jit(group_rows, static_argnums=2)], ids=["plain", "traced"])
def test_items_with_one_key_share_rows(group):
    table = jax.device_get(group(KEYS, 7, 3))
    assert sorted(table.members[: table.rows].tolist()) == [[0, 2, 4], [1, 5, 5], [3, 3, 3], [6, 6, 6]]
    np.testing.assert_array_equal(table.members[table.places][:7], np.arange(7))
