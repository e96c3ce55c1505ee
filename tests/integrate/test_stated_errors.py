"""Each engine's stated error covers its true one, on generated problems whose answer a far tighter fit gives."""

import functools

import numpy as np
import pytest
from examples import MARGINALS, field

import bayesgp as bgp
from bayesgp.gp.problem import Problem
from bayesgp.integrate import engines, importance

# Some of the problems are too hard for their tol. The errors that they state must be honest too.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesgp.ConvergenceWarning")]

SEEDS = range(30)
LEVELS = np.linspace(0.02, 0.98, 17)
KERNELS = ("exponential", "matern32", "matern52", "squared_exponential")


def problem(seed, sizes, per_axis=False):
    """Draw a model and its data. Every fifth has a fixed noise ratio, unless it has two lengths."""
    rng = np.random.default_rng([seed, *sizes])
    kernel, noise = KERNELS[seed % 4], rng.choice([0.1, 0.3, 0.7])
    sites = rng.random((rng.integers(*sizes), 2))
    y = field(sites, seed, length=rng.uniform(0.1, 0.5), noise=noise, kernel=kernel)
    trend = str(rng.choice(["zero", "constant", "linear"], p=[0.2, 0.5, 0.3]))
    noise_ratio = noise**2 if seed % 5 == 4 and not per_axis else None
    return bgp.Model(sites, kernel=kernel, trend=trend, per_axis=per_axis, noise_ratio=noise_ratio), y


@functools.cache
def tight_fit(seed, sizes, per_axis):
    """Return the quantiles of each marginal, and their own stated error."""
    posterior = bgp.fit(*problem(seed, sizes, per_axis), tol=5e-5 if per_axis else 1e-6)
    marginals = {name: getattr(posterior, name) for name in MARGINALS if getattr(posterior, name) is not None}
    quantiles = {name: law.quantile(LEVELS) for name, law in marginals.items()}
    return quantiles, float(posterior.info.error)


def check(sizes, tols, per_axis=False, method="auto", prepare=lambda: None):
    """Compare fits at each of the `tols` in turn with tight ones, which are made before `prepare` is called."""
    references = [tight_fit(seed, sizes, per_axis) for seed in SEEDS]
    prepare()
    rows = []
    for seed, (quantiles, doubt) in zip(SEEDS, references, strict=True):
        tol = tols[seed % len(tols)]
        posterior = bgp.fit(*problem(seed, sizes, per_axis), method=method, tol=tol)
        laws = [(getattr(posterior, name), values) for name, values in quantiles.items()]
        gap = max(np.abs(law.cdf(values).T - LEVELS).max(initial=0.0) for law, values in laws)
        rows.append((gap, float(posterior.info.error), doubt, tol))
        print(f"seed {seed}: true {gap:.1e}, stated {rows[-1][1]:.1e}, reference {doubt:.1e}, tol {tol:.0e}")
    gaps, stated, doubts, allowed = np.transpose(rows)
    assert np.all(gaps <= stated + doubts)
    # Neither a huge stated error nor a poor reference may be what passes that.
    assert np.mean(stated <= allowed) >= 0.8
    assert np.mean(doubts < stated / 5) >= 0.8


def test_the_slices_state_their_error():
    check((15, 60), tols=(1e-3, 1e-4, 1e-4))


def test_the_sparse_grid_states_its_error():
    check((15, 60), tols=(1e-2, 1e-3, 1e-4), method="sparse_grid")


def test_the_lattice_states_its_error():
    check((18, 30), tols=(1e-2, 1e-3, 1e-3), per_axis=True)


def test_the_lattice_states_the_error_of_its_cloud(monkeypatch):
    """It takes two lengths as it would take three, so that its fine grid can be the reference."""
    check((18, 30), (1e-2,), per_axis=True, prepare=lambda: monkeypatch.setattr(engines, "MOST_GRID_COORDINATES", 1))


def test_the_points_state_their_error(monkeypatch):
    """They take two lengths as they would take more, so that the lattice can be their reference."""

    def prepare():
        monkeypatch.setattr(engines, "MOST_LATTICE_COORDINATES", 1)
        monkeypatch.setattr(importance, "_MOST_INVERTED", 0)

    check((18, 30), tols=(1e-2, 2e-2, 3e-2), per_axis=True, prepare=prepare)


def test_the_emulator_states_its_error(monkeypatch):
    """It takes exact models as it would take neighbours, so that the slices can be its reference."""
    check((80, 160), tols=(1e-2, 1e-2, 1e-3), prepare=lambda: monkeypatch.setattr(Problem, "is_costly", True))
