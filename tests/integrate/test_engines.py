"""Every engine integrates a plain density whose answer is known. Nothing here is a Gaussian process."""

import jax
import numpy as np
import pytest
from scipy import special

from bayesgp.integrate.engines import engine_for, largest_result
from bayesgp.integrate.modes import VERY_FLAT, find_modes
from bayesgp.integrate.results import Scattered
from bayesgp.integrate.surface import summed, thin
from bayesgp.integrate.target import Cost, Domain, Node, Nodes, Target, group_rows
from bayesgp.runtime.arrays import pytree, side_by_side, static, xp
from bayesgp.runtime.boundary import public
from bayesgp.runtime.host import padded
from bayesgp.runtime.mapping import Work

SHAPES = np.array([4.0, 7.0, 5.0, 3.0, 6.0])
RIDGE = 0.7
NARROWING, FAR = 2.0, np.array([6.0, -2.0, 0.0])


@pytree
class LogGammas(Target):
    """The outer coordinates, and the inner one less a ridge, are the logarithms of independent gamma variables."""

    shapes: np.ndarray
    outer: int = static()
    is_costly: bool = static()

    @property
    def domain(self):
        ones, has_inner = np.ones(self.outer), len(self.shapes) > self.outer
        w = np.linspace(-20, 10, 121)[:, None] if has_inner else np.zeros((1, 0))
        return Domain(-6 * ones, 2 * ones, 4.5 * ones, w, sharpness=30)

    @property
    def cost(self):
        return Cost(Work(10, "test"), is_high=self.is_costly, has_rows=not self.is_costly)

    def scan(self):
        w = np.linspace(-3, 3, 9)[:, None] if self.domain.free else np.zeros((1, 0))
        return side_by_side(np.linspace(-2, 3, 7)[:, None, None] * np.ones(self.outer), w)

    def offset(self, outer):
        return RIDGE * outer[..., 0] * (not self.is_costly)

    def node(self, outer, w, with_costly_term=True):
        offset = self.offset(outer)[..., None]
        logs = independent(side_by_side(outer[..., None, :], w + offset[..., None]), self.outer)
        found = Node.plain(xp.sum(self.shapes * logs - xp.exp(logs), axis=-1))
        return found._replace(offset=found.offset + offset, channels=xp.sin(logs[..., -1:] / 3))


def independent(u, outer):
    return side_by_side(u[..., :outer], u[..., outer:] - RIDGE * u[..., :1])


@public
def integrate(target, method, tol):
    """The log integral, the stated error, the points with their masses and channel, and the thinned rule."""
    engine = engine_for(method, target, tol)
    tol = xp.asarray(tol)
    found = engine.fill(target, tol, engine.sizes, engine.search(target, tol, engine.sizes, None))
    if isinstance(found, Scattered):
        padded(found, largest_result(engine, target))  # which raises unless it has room
        return found.log_integral, sum(found.errors), *found.cloud, found.channels[0], found.rule
    surface, log_integral = summed(found.grid, found.log_density)
    rule = thin(surface, xp.zeros_like(found.offset), tol, engine.sizes.kept_rows, engine.sizes.nodes).rule
    nodes = found.grid.nodes.reshape(surface.mass.size, -1)
    return log_integral, sum(found.errors), nodes, surface.mass.ravel(), found.channels[0].ravel(), rule


CASES = {
    "slices": (1, 1, False, "auto", 1e-4),
    "slices_without_an_inner_coordinate": (1, 0, False, "auto", 1e-4),
    "lattice": (2, 1, False, "auto", 1e-4),
    "lattice_without_an_inner_coordinate": (2, 0, False, "auto", 1e-4),
    "lattice_in_three_coordinates": (3, 1, False, "auto", 1e-2),
    "lattice_in_three_coordinates_alone": (3, 0, False, "auto", 1e-3),
    "sparse_grid": (1, 1, False, "sparse_grid", 1e-4),
    "points": (4, 1, False, "auto", 1e-2),
    "emulator_at_a_tight_tol": (1, 1, True, "auto", 1e-3),
    "emulator": (1, 1, True, "auto", 1e-2),
    "emulator_in_four_dimensions": (3, 1, True, "auto", 1e-2),
    "emulator_without_an_inner_coordinate": (1, 0, True, "auto", 1e-4),
}


@pytest.mark.parametrize("name", CASES)
def test_an_engine_integrates_a_known_density(name):
    outer, free, is_costly, method, tol = CASES[name]
    shapes = SHAPES[: outer + free]
    log_integral, error, nodes, mass, channel, rule = jax.device_get(
        integrate(LogGammas(shapes, outer, is_costly), method, tol)
    )
    assert error <= tol
    assert log_integral == pytest.approx(special.gammaln(shapes).sum(), abs=2 * tol)
    # The cdf at an independent copy of a variable has the mean one half, and its square has the mean one third.
    for u, weights in ((nodes, mass), (rule.nodes, rule.weights)):
        cdfs = special.gammainc(shapes, np.exp(independent(u, outer)))
        np.testing.assert_allclose(weights @ cdfs, 1 / 2, atol=tol)
        np.testing.assert_allclose(weights @ cdfs**2, 1 / 3, atol=tol)
    assert mass @ np.abs(channel - np.sin(independent(nodes, outer)[:, -1] / 3)) < tol


@pytest.mark.parametrize("name", ["lattice", "lattice_in_three_coordinates", "points", "emulator"])
def test_an_engine_ends_and_misses_its_tol_where_nothing_can_be_computed(name):
    """Invalid traced data reach the engines as NaN."""
    outer, free, is_costly, method, tol = CASES[name]
    error = integrate(LogGammas(np.full(outer + free, np.nan), outer, is_costly), method, tol)[1]
    assert not error <= tol


@pytree
class TwoPeaks(LogGammas):
    """A narrow copy of the density, with the same mass, lies far from it across a gap that no flood would cross."""

    def scan(self):
        return np.vstack([super().scan(), super().scan() / NARROWING + FAR])

    def node(self, outer, w, with_costly_term=True):
        first = super().node(outer, w)
        second = super().node(NARROWING * (outer - FAR[:2]), NARROWING * w)
        return first._replace(smooth=xp.logaddexp(first.smooth, second.smooth + 3 * np.log(NARROWING)))


def test_a_lattice_resolves_a_second_mode():
    log_integral, error, nodes, mass, *_ = integrate(TwoPeaks(SHAPES[:3], 2, False), "auto", 1e-2)
    assert error <= 1e-2
    assert log_integral == pytest.approx(special.gammaln(SHAPES[:3]).sum() + np.log(2), abs=1e-2)
    assert mass @ (nodes[:, 0] > 4) == pytest.approx(0.5, abs=float(error))


@pytree
class Spiked(LogGammas):
    """A quarter of the mass lies in a copy that is thirty times as thin across a diagonal."""

    def node(self, outer, w, with_costly_term=True):
        wide, across = super().node(outer, w), outer[..., :1] - outer[..., 1:2]
        spike = super().node(outer + 29 * across * np.array([1.0, 0, 0]), w)
        return wide._replace(smooth=xp.logaddexp(wide.smooth, spike.smooth + np.log(30 / 3)))


def test_a_spike_is_left_to_the_points():
    log_integral, error, *_ = integrate(Spiked(SHAPES[:3], 3, False), "auto", 1e-2)
    assert error <= 1e-2
    assert log_integral == pytest.approx(special.gammaln(SHAPES[:3]).sum() + np.log(4 / 3), abs=2e-2)


@pytest.mark.parametrize("is_costly", [False, True])
def test_the_mode_finder_finds_a_known_peak_by_differences(is_costly):
    shapes = SHAPES[:3]
    with np.errstate(invalid="ignore"), Nodes(LogGammas(shapes, 2, is_costly)) as nodes:
        peaks = find_modes(nodes, VERY_FLAT).peaks
    mixing = independent(np.eye(3), 2)
    np.testing.assert_allclose(peaks.x[0] @ mixing, np.log(shapes), atol=VERY_FLAT)
    np.testing.assert_allclose(-peaks.hessian[0], mixing * shapes @ mixing.T, rtol=0.02, atol=0.01)


KEYS = np.array([[2.0, 0], [1, 0], [2, 0], [2, 1], [2, 0], [1, 0], [2, 0], [0, 0], [1, 0]])


@pytest.mark.parametrize("group", [group_rows, jax.jit(group_rows, static_argnums=2)], ids=["plain", "traced"])
def test_items_with_one_key_share_rows(group):
    table = jax.device_get(group(KEYS, 7, 3))
    assert sorted(table.members[: table.rows].tolist()) == [[0, 2, 4], [1, 5, 5], [3, 3, 3], [6, 6, 6]]
    np.testing.assert_array_equal(table.members[table.places][:7], np.arange(7))
