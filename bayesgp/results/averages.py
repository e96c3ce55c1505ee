"""Weighted means and totals of a prediction over its sites.

With no transform such a mean is a mixture, like the value at one site. Under a transform it has no closed form, and
comes from joint draws with a fixed key.
"""

import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ..inputs import Layout, Values, as_array, numbered, without_a_fill_of_zero
from ..integrate.rules import Rule
from ..runtime.arrays import TINY, Array, has_tracer, is_known, pytree, take_tree, xp
from ..runtime.boundary import require_float64
from ..runtime.derivatives import no_derivative
from ..runtime.host import on_host
from ..runtime.memory import require_memory
from .bulk_draws import draw_in_bulk
from .chains import Pieces, Resolution, in_steps, with_a_stepped_site
from .counts import draw_counts
from .distribution import TAIL, Method, Variable, WithMoments, apply, unless_cut_decides
from .info import Info
from .joint import DRAWS
from .laws import LARGEST, Law, Line, Moments
from .parameter_draws import NO_DERIVATIVE
from .predictive import (
    Components,
    Conditioning,
    Request,
    Wanted,
    apply_in_chunks,
    components_of,
    is_on_the_process_scale,
    mix,
)

_MOST_DRAWN = 512  # sites in one joint draw, whose cost grows with their square
# The cdf at the knots of `Sampled`, closer in the tails. Interpolating errs by less than the draws do, and smooths.
_PROBABILITIES = (1 - np.cos(np.linspace(0, np.pi, 129))) / 2


@pytree
class Average(WithMoments):
    """The distribution of a weighted mean or sum of a prediction's values, or of each of k such.

    It has `cdf`, `pdf`, `quantile`, `median`, `interval`, `mean` and `std`. Under a transform it comes from draws,
    whose error `info.error` then includes; `info.converged` is about the fit alone.
    """

    info: Info
    _variable: Variable

    @property
    def shape(self) -> tuple[int, ...]:
        return self._variable.shape

    def _apply(self, method: Method, x: Array) -> Array:
        require_float64(self, "average")
        return apply(self._variable, method, x)


def read_weights(weights: Values | None, layout: Layout) -> Float[Array, "*k m"]:
    """Return the weights of the sites that are present. A traced one that is negative becomes NaN."""
    aligned = 1.0 if weights is None else layout.align(without_a_fill_of_zero(weights), "weights")
    given = as_array(aligned, "weights")
    if not given.ndim:
        given = given * np.ones(layout.shape)
    if layout.shape in (given.shape, given.shape[1:]):
        given = given.reshape(*given.shape[: given.ndim - len(layout.shape)], layout.size)
    if given.ndim not in (1, 2) or given.shape[-1] != layout.size or (given.ndim == 2 and not len(given)):
        sizes = ", ".join(map(str, layout.shape))
        raise ValueError(f"weights has shape {given.shape}, but must be {layout.shape}, or (k, {sizes}) for k blocks.")
    present = layout.gather(given)
    blocks = xp.atleast_2d(present)
    if not blocks.shape[1]:
        raise ValueError("This prediction has no sites, or only missing ones, so there is nothing to average.")
    if is_known(~(xp.isfinite(blocks) & (blocks >= 0)).all()):
        raise ValueError("weights has negative, missing or infinite values. Give zero to a site outside a block.")
    empty = ~blocks.any(axis=1)
    if is_known(empty.any()):
        where = f" in block {numbered(np.flatnonzero(empty))}" if len(blocks) > 1 else ""
        raise ValueError(f"weights is zero{where} at every site that is not missing, so there is nothing to average.")
    return xp.where(present < 0, np.nan, present)


def average_of(info: Info, request: Request, weights: Float[Array, "*k m"], sizes: Float[Array, "*k"]) -> Average:
    """Return the distribution of `sizes` times the mean with these `weights`, which add up to one in each block."""
    variable, error = _law_of_means(request, xp.atleast_2d(weights), xp.ravel(sizes))
    info = info._replace(error=xp.minimum(info.error + error, 1.0))
    return Average(info, variable if weights.ndim == 2 else take_tree(variable, 0))


def _law_of_means(request: Request, weights: Float[Array, "k m"], sizes: Float[Array, " k"]) -> tuple[Variable, Array]:
    """Return that distribution for each block, and how much further than a site's its cdf may be off."""
    if is_on_the_process_scale(request.source):
        conditioning = request.source.conditioning()
        parts, error = _block_components(conditioning, request, weights)
        return mix(conditioning, [Components(own, sizes * mean, sizes * width) for own, mean, width in parts]), error
    require_memory(3 * DRAWS * len(weights), f"Draws of {len(weights):,} averages", "Average fewer blocks at a time.")
    inputs = no_derivative((request, weights), NO_DERIVATIVE)
    like = np.zeros((DRAWS, len(weights))), np.zeros(())
    draws, error = on_host(_draw_blocks, inputs, like) if has_tracer(inputs) else _draw_blocks(inputs)
    # No cdf of the draws is further than this from the truth, 99 times in 100 (Dvoretzky, Kiefer and Wolfowitz).
    return Sampled.of(sizes * draws).as_variable(), error + math.sqrt(math.log(2 / 0.01) / (2 * DRAWS))


def _block_components(
    conditioning: Conditioning, request: Request, weights: Float[Array, "k m"]
) -> tuple[list[Components], Array]:
    """Return the mixtures of the weighted means of the process, and their error. Each observation has its own noise."""
    new, noise = request.new, request.noise
    what = f"Averages over {len(weights):,} blocks"
    require_memory(2 * len(weights) * conditioning.components, what, "Average fewer blocks at a time.")
    targets, base = conditioning.place(new)
    pieces = None
    error: Array = np.zeros(())
    if request.earlier is not None:
        # A mean depends on the uncertain covariate through its mean alone, so list each block at three values of that.
        pieces, error = _pieces_of_means(request, request.earlier, weights)
        stepped, stepped_base = conditioning.place(with_a_stepped_site(new.at(np.zeros(1, int))))
        targets = jax.tree.map(lambda own, more: xp.concatenate([own, more]), targets, stepped)
        base, signs = xp.hstack([base, stepped_base]), np.repeat([0.0, -1.0, 1.0], len(weights))[:, None]
        weights = xp.tile(weights, (3, 1))
    noise_share = noise * xp.sum(weights**2, axis=1)
    errors = None if new.errors is None else xp.sqrt(weights**2 @ new.errors**2)
    weights = weights if pieces is None else xp.hstack([weights, -signs, signs])
    blocks = conditioning.solver.locate_blocks(targets, weights, conditioning.typical)
    wanted = Wanted(blocks, weights @ targets.regressors, base @ weights.T, noise_share, errors, pieces)
    return components_of(conditioning, wanted, "average", len(new.sites)), error + blocks.error


def _pieces_of_means(request: Request, earlier: Request, weights: Float[Array, "k m"]) -> tuple[Pieces, Array]:
    """Return the law of the uncertain covariate's mean in each block, and its error."""
    new = request.new
    assert new.uncertain is not None
    variable, error = _law_of_means(earlier, weights, np.ones(len(weights)))
    resolution = Resolution.of(earlier.source.model, len(weights), is_count=False)
    quantiles = resolution.quantiles_of(lambda q: apply(variable, "quantile", np.tile(q[:, None], len(weights))))
    means = new.at(np.zeros(len(weights), int))._replace(covariates=weights @ new.covariates)
    return Pieces.of(in_steps(means, quantiles.T)), error


def _draw_blocks(inputs: tuple[Request, Float[Array, "k m"]]) -> tuple[Float[np.ndarray, "draws k"], np.ndarray]:
    """Return draws of the weighted means of `y`, and the error in any cdf that comes from thinning large blocks."""
    request, weights = inputs[0], np.asarray(inputs[1])
    draws, error = np.full((DRAWS, len(weights)), np.nan), 0.0
    is_valid = np.isfinite(weights).all(axis=1)  # traced weights could not be refused
    is_large = np.count_nonzero(weights, axis=1) > _MOST_DRAWN
    for group in _groups(weights, np.flatnonzero(is_valid & ~is_large)):
        draws[:, group] = _draw(request, weights[group])
    for block in np.flatnonzero(is_valid & is_large):
        used = np.flatnonzero(weights[block])
        draws[:, block], coarse = _draw_thinned(request.at(used), weights[block, used]).T
        error = max(error, _largest_gap(draws[:, block], coarse))
    return draws, np.array(error)


def _groups(weights: Float[np.ndarray, "k m"], blocks: Int[np.ndarray, " some"]) -> Iterator[list[int]]:
    """Yield runs of `blocks` whose sites fit in one joint draw."""
    group: list[int] = []
    used = np.zeros(weights.shape[1], bool)
    for block in blocks:
        used |= weights[block] > 0
        if used.sum() > _MOST_DRAWN:
            yield group
            group, used = [], weights[block] > 0
        group.append(block)
    if group:
        yield group


def _draw(request: Request, weights: Float[np.ndarray, "k m"]) -> Float[np.ndarray, "draws k"]:
    """Draw the sites that have weight, and sum them."""
    used = np.flatnonzero(weights.any(axis=0))
    draws = draw_in_bulk(request.at(used), np.random.default_rng(0))
    # A weight of zero would turn a draw that has overflowed into NaN.
    return np.minimum(draws, LARGEST, out=draws) @ weights[:, used].T


def _draw_thinned(request: Request, weights: Float[np.ndarray, " m"]) -> Float[np.ndarray, "draws 2"]:
    """Draw one block's mean from an even sample of its sites, and from half of that sample to show the error.

    Counts vary about the mean of their rates by too much for a sample to show. That is drawn as one Poisson count,
    in a unit that gives it the right variance.
    """
    effort, of_rates = request.new.effort, request._replace(new=request.new._replace(effort=None))
    observed = of_rates._replace(noise=np.array(True))
    means, stds = np.asarray(apply_in_chunks({"moments": np.zeros((1, len(weights)))}, observed)["moments"])
    if effort is None:
        return _draw_from_sample(request, weights, means)
    of_each = weights * np.asarray(effort)
    expected = of_each.sum() * _draw_from_sample(of_rates, of_each / of_each.sum(), means)
    means = np.where(means > 0, means, TINY)  # a site without a mean has no say
    variances = means * (1 - means) - np.nan_to_num(stds) ** 2 if request.source.model.family == "binomial" else means
    unit = max((weights * of_each) @ variances / (of_each @ means), TINY)
    return unit * draw_counts(np.random.default_rng(1), expected, np.array(1 / unit), binomial=False)


def _draw_from_sample(
    request: Request, weights: Float[np.ndarray, " m"], means: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "draws 2"]:
    """Draw the mean of a sample and of its half, given the `means` of all the sites.

    The sample's mean has the right expectation but too much spread. So it is shrunk by the ratio that the same two
    means have on the scale of the process.
    """
    total = weights @ means
    if total == 0:  # all of it lies at zero
        return np.zeros((DRAWS, 2))
    conditioning = request.source.conditioning()
    shares = weights if np.isnan(total) else weights * means / total
    chosen = _even_sample(np.asarray(conditioning.place(request.new)[0].points), shares)
    samples = np.array([np.bincount(some, minlength=len(shares)) / len(some) for some in (chosen, chosen[::2])])
    if np.isnan(total):  # there is no mean to shrink toward
        return _draw(request, samples)
    ratios = _draw(request, samples / np.where(means > 0, means, 1.0))

    most_rows = 32 if conditioning.solver.has_slices else 2  # many data leave the parameters little room
    conditioning = conditioning._replace(rules=tuple(_few_rows(rule, most_rows) for rule in conditioning.rules))
    parts, _ = _block_components(conditioning, request, np.vstack([shares, samples]))
    variances = conditioning.shares @ np.array([_variance(part) for part in parts])
    return total * np.maximum(1 + np.sqrt(variances[0] / variances[1:]) * (ratios - 1), 0.0)


def _variance(part: Components) -> Float[Array, " k"]:
    """Return a mixture's variance, if its family had a variance of one."""
    mean = np.sum(part.weights * part.location, axis=(0, 1))
    return np.sum(part.weights * (part.scale**2 + (part.location - mean) ** 2), axis=(0, 1))


def _few_rows(rule: Rule, most: int) -> Rule:
    """Take nodes at even steps of their weights, if there are more rows than a ratio of two variances needs."""
    if rule.rows <= most:
        return rule
    chosen = np.searchsorted(np.cumsum(rule.weights), (np.arange(most) + 0.5) / most)
    return Rule.scattered(rule.nodes[chosen], np.full(most, 1 / most))


def _even_sample(points: Float[np.ndarray, "m d"], shares: Float[np.ndarray, " m"]) -> Int[np.ndarray, " drawn"]:
    """Choose sites at even steps of their shares, along a path that keeps neighbours together."""
    path = KDTree(points, leafsize=1).indices
    return path[np.searchsorted(np.cumsum(shares[path]), (np.arange(_MOST_DRAWN) + 0.5) / _MOST_DRAWN)]


def _largest_gap(first: Float[np.ndarray, " draws"], second: Float[np.ndarray, " draws"]) -> float:
    """Return the largest gap between the cdfs of two sets of draws."""
    first, second = np.sort(first), np.sort(second)
    return float(np.abs(np.searchsorted(first, first, "right") - np.searchsorted(second, first, "right")).max() / DRAWS)


@pytree
class Sampled(Law):
    """A law that is known through draws. Its cdf is linear between some of their quantiles."""

    knots: Float[Array, "*shape knots"]
    mean: Float[Array, "*shape"]
    std: Float[Array, "*shape"]
    cut: Float[Array, "*shape"]  # the largest draw that the moments include

    @staticmethod
    def of(draws: Float[Array, " count *shape"]) -> "Sampled":
        """Summarise draws. Their moments have each tail cut at `TAIL`, as for any quantity under a transform."""
        rising, cut = xp.sort(draws, axis=0), round(TAIL * len(draws))
        knots = rising[np.round(_PROBABILITIES * (len(draws) - 1)).astype(int)]
        kept = rising[cut : len(draws) - cut]
        return Sampled(xp.moveaxis(knots, 0, -1), kept.mean(axis=0), kept.std(axis=0), kept[-1])

    def as_variable(self) -> Variable:
        """Return the quantity itself, which lies between the least and the greatest draw."""
        return Variable(self, Line(self.knots[..., 0], self.knots[..., -1]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    @property
    def cost(self) -> int:
        return len(_PROBABILITIES)

    def cdf_and_pdf(self, z: Array) -> tuple[Array, Array]:
        """Interpolate. Equal knots are a point mass, which the cdf includes and the density leaves out."""
        passed = xp.sum(self.knots <= z[..., None], axis=-1)
        inside, cell = (passed > 0) & (passed < len(_PROBABILITIES)), xp.clip(passed - 1, 0, len(_PROBABILITIES) - 2)
        width = xp.where(inside, self._knot(cell + 1) - self._knot(cell), 1.0)
        pdf = xp.where(inside, xp.take(np.diff(_PROBABILITIES), cell) / width, 0.0)
        cdf = xp.where(inside, xp.take(_PROBABILITIES, cell) + pdf * (z - self._knot(cell)), xp.minimum(passed, 1))
        unknown = xp.isnan(z + self.mean)
        return xp.where(unknown, np.nan, cdf), xp.where(unknown, np.nan, pdf)

    def quantile(self, q: Array) -> Array:
        cell = xp.clip(xp.searchsorted(_PROBABILITIES, q, side="right") - 1, 0, len(_PROBABILITIES) - 2)
        share = (q - xp.take(_PROBABILITIES, cell)) / xp.take(np.diff(_PROBABILITIES), cell)
        return self._knot(cell) + share * (self._knot(cell + 1) - self._knot(cell))

    def moments(self) -> Moments:
        return unless_cut_decides(self.mean, self.std, self.cut)

    def _knot(self, index: Array) -> Array:
        return xp.take_along_axis(self.knots[None], index[..., None], axis=-1)[..., 0]
