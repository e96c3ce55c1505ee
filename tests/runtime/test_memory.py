"""A request that is too large for memory is refused before the work starts."""

import mmap
import sys
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest

import bayesgp as bgp
from bayesgp.runtime import memory

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
SITES, MANY = RNG.random((20, 2)), RNG.random((15_000, 2))
Y = np.exp(np.sin(4 * SITES[:, 0]) + 0.1 * RNG.normal(size=20))
MODEL, PARAMS = bgp.Model(SITES), bgp.Params(0.3, 0.1, 1.0, [1.0])


@pytest.fixture(scope="module")
def posterior():
    return bgp.fit(MODEL, Y)


def at(sites, **options):
    return bgp.predict_at(bgp.Model(SITES, **options), Y, PARAMS, sites)


REQUESTS = {
    "A fit over 15,000 sites": lambda _: bgp.fit(bgp.Model(MANY), MANY[:, 0]),
    "An exact model of 15,000 sites": lambda _: bgp.simulate(KEY, bgp.Model(MANY), PARAMS),
    "An exact model": lambda _: bgp.log_likelihood(bgp.Model(MANY), MANY[:, 0], [0.0, 0.0]),
    "An exact model of 3,000": lambda _: bgp.log_prior(bgp.Model(RNG.random((3000, 20)), per_axis=True), np.zeros(21)),
    "5,151 regressors": lambda _: bgp.Model(RNG.random((10**4, 100)), trend="quadratic"),
    "1,000,000,000 draws would": lambda posterior: posterior.sample(KEY, 10**9),
    "100,000,000 draws at 20 sites": lambda _: at(SITES).sample(KEY, np.int32(10**8)),
    "exact joint draw over 15,000 sites": lambda _: jax.jit(lambda sites: at(sites).sample(KEY, 1))(MANY),
    "A covariance over 15,000 sites": lambda _: at(MANY).covariance(),
    "A quantile of shape": lambda _: at(MANY).quantile(np.linspace(0, 1, 10**5)),
    "A cdf of shape": lambda _: at(MANY).cdf(np.zeros((10**5, 1))),
    "Averages over 300,000 blocks": lambda posterior: bgp.predict(posterior, SITES[:2]).average(np.ones((300_000, 2))),
    "Draws of 10,000 averages": lambda _: at(SITES, transform="log").average(np.ones((10**4, 20))),
    "A map of": lambda posterior: bgp.predict(posterior, bgp.grid(MODEL, 1e-4)),
    "A grid of": lambda _: bgp.grid(bgp.Model(SITES[:, 0]), 2e-9),
    "A chunk of 10 replicates": lambda _: bgp.coverage.normal_mean(KEY, 10**9, 0.0, 10),
    "A chunk of 100,000": lambda _: bgp.coverage.parameters(KEY, MODEL, PARAMS, 10**5, chunk_size=10**6),
    "A chunk of 10,000 ": lambda _: bgp.coverage.predictions(KEY, MODEL, PARAMS, 10**4, SITES, chunk_size=10**4),
    "A study of": lambda _: bgp.coverage.normal_variance(KEY, 5, 1.0, 10**13),
    "A variogram of": lambda posterior: bgp.plot.variogram(posterior, bins=10**9),
}


@pytest.mark.parametrize("what", REQUESTS)
def test_a_machine_with_a_gigabyte_refuses(what, posterior, monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda: 10**9)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{what}.* need about .*B of memory"):
            REQUESTS[what](posterior)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10**8


def test_draws_in_order_are_refused_where_even_they_do_not_fit(monkeypatch):
    prediction = at(np.tile(MANY, (3, 1)))
    monkeypatch.setattr(memory, "_capacity", lambda: 10**8)
    with pytest.raises(ValueError, match="A joint draw over 45,000 sites.* need about .*B of memory"):
        prediction.sample(KEY, 1)


def test_an_allocation_that_nothing_foresaw_gives_the_same_error():
    with pytest.raises(ValueError, match="too large for memory") as caught:
        bgp.coverage.study(KEY, lambda key: jax.random.uniform(key, (10**14,)), lambda y: y.cumsum().mean(), 2)
    assert isinstance(caught.value, MemoryError)


def test_the_limit_of_a_container_counts(tmp_path, monkeypatch):
    (tmp_path / "none").write_bytes(b"max\n")
    (tmp_path / "some").write_bytes(b"123456\n")
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / name for name in ("none", "some", "absent")])
    assert memory._capacity.__wrapped__() == 123456


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce this limit")
def test_a_limit_on_addresses_counts():
    import resource

    used = int(Path("/proc/self/statm").read_bytes().split()[0]) * mmap.PAGESIZE
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + 4 * 10**8, before[1]))
    try:
        memory.require_memory(2e8 / 8, "Less", "")
        with pytest.raises(ValueError, match="More would need about 600.0 MB"):
            memory.require_memory(6e8 / 8, "More", "")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
