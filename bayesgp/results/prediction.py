"""This module holds `Prediction`, and the two ways to make one."""

import dataclasses
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from ..gp.censoring import with_flags
from ..gp.checks import check_square
from ..gp.model import Model, is_linear, most_square, table_of, with_error_unit
from ..gp.parameters import AnyParams, read_partial_params
from ..gp.reading import NewSites, read_map, read_new_errors, read_y
from ..gp.strays import check_new_covariates, describe_far_sites
from ..inputs import Layout, Values, read_count, read_key, read_one_fraction
from ..runtime.arrays import Array, frozen, has_tracer, is_known, take_tree, to_numpy, xp
from ..runtime.boundary import public, require_float64
from ..runtime.mapping import Mapper, Work
from ..runtime.pytrees import pytree, static
from ..runtime.threads import one_blas_thread
from .averages import Average, block_components, read_weights
from .blocks import Method, apply
from .covariances import drawn_covariance, exact_covariance
from .distribution import WithMoments
from .drawn_averages import drawn_average
from .draws import check_draws, draw_predictions
from .info import Info, cause_code, warn, warn_unless_converged
from .laws import Moments
from .map_rules import with_few_nodes
from .mixtures import mix, predictive
from .padding import conditioning_for
from .posterior import Posterior, solution_of
from .powers import choose_powers, measure_predictions
from .sampled import Sampled
from .sources import Conditioning, FromParams, FromPosterior, Source
from .variables import TAIL, Variable

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_COMPONENTS = 2**24  # held at a time, over all the sites; each takes 16 bytes
_MOST_TRACED_COMPONENTS = 2**22  # XLA holds several arrays of that size at once
_RESULTS = ("mean", "std", "median", "lower", "upper")

_ByMethod: TypeAlias = dict[Method, Float[Array, "rows *batch m"]]  # the arguments or results of some methods


@pytree
class Prediction(WithMoments):
    """This is the distribution of the value at each of m sites. Build one with `predict` or `predict_at`.

    It has `cdf`, `pdf`, `quantile`, `median` and `interval` like a marginal, and carries `info`. Its `shape` is (m,),
    or that of a grid, and every result is NaN at a missing site. A large map is not stored: each call works through
    it in chunks, so ask for several quantiles in one call, or use `to_frame` or `to_xarray`.

    Under a transform it is on the scale of `y`. With "box_cox", what would lie below zero is a mass at zero, which
    `cdf(0)` gives and `pdf` leaves out. For counts it is of the rate or the probability, and the link is a transform.
    """

    info: Info
    _source: Source
    _new: NewSites  # those that are not missing
    _noise: Array
    _stored: Variable | None
    _layout: Layout = static()
    _for_averages: Source | None = None  # if the source has a smaller rule, which was checked for single sites only

    @property
    def shape(self) -> tuple[int, ...]:
        return self._batch + self._layout.shape

    @public
    def sample(self, key: Array, count: int) -> Float[Array, " count *shape"]:
        """Return `count` independent draws, each joint over the sites.

        Over more than 4,096 sites, even an exact model draws each given some near ones, if that passes a check.
        """
        source, new, noise = self._single("This is a batch of predictions. Draw from it inside jax.vmap.")
        count = read_count(count, "count")
        check_draws(source, new, self._layout.size, count)
        return self._layout.unflatten(draw_predictions(read_key(key), source, new, noise, count))

    @public
    def covariance(self) -> Float[Array, "m m"]:
        """Return the covariance between the sites, with `std() ** 2` on its diagonal. A grid is in `ravel`'s order.

        Under a transform the correlations come from 32,768 draws with a fixed key, and are good to about 0.01.
        A site whose `std()` is NaN has NaN in its row and its column.
        """
        source, new, noise = self._single("This is a batch of predictions. Take its covariance inside jax.vmap.")
        check_square(self._layout.size, most_square(source.model))
        if not len(new.sites):
            matrix: Array = np.zeros((0, 0))
        elif is_linear(source.model):
            matrix = exact_covariance(source, new, noise)
        else:
            moments, cuts = self._moments_and_quantiles(np.array([TAIL, 1 - TAIL]))
            matrix = drawn_covariance(source, new, noise, moments, cuts)
        return self._layout.scatter(self._layout.scatter(matrix).T)

    @public
    def average(self, weights: Values | None = None) -> Average:
        """Return the distribution of the weighted mean of the values, with the parameters integrated out.

        Args:
            weights: one for each site, in this prediction's shape or flat, or with a first axis for k blocks. They
                are divided by their sum over the sites that are not missing. By default they are equal.

        It is the mean of one new observation at each site. With `predict(..., noise=False)` it is that of countless
        ones, in which the noise has averaged out: the true mean of a block. Under a transform it is the mean of `y`,
        from draws with a fixed key, and its `info.error` includes their error.
        """
        source, new, noise = self._single("This is a batch of predictions. Average it inside jax.vmap.")
        source = source if self._for_averages is None else to_numpy(self._for_averages)
        shares = read_weights(weights, self._layout)
        blocks, info = xp.atleast_2d(shares), to_numpy(self.info)
        variable: Variable | Sampled
        if is_linear(source.model):
            conditioning = source.conditioning()
            parts, error = block_components(source, conditioning, new, noise, blocks)
            variable = mix(conditioning, parts)
        else:
            variable, error = drawn_average(source, new, noise, blocks, lambda sites: _means(source, sites))
        info = info._replace(error=xp.minimum(info.error + error, 1.0))
        return Average(info, variable if shares.ndim == 2 else take_tree(variable, 0))

    def to_frame(self, level: Values = 0.95) -> "pd.DataFrame":
        """Return a pandas frame of `mean`, `std`, `median`, and the interval at `level` from `lower` to `upper`.

        It has the index of the new sites. For points, or a grid with a CRS, it is a GeoDataFrame in their CRS.
        """
        return self._layout.arrangement.to_frame(self._results(level))

    def to_xarray(self, level: Values = 0.95) -> "xr.Dataset":
        """Return the five results of `to_frame` as a Dataset, with the new sites' dimensions, coordinates and CRS."""
        return self._layout.arrangement.to_xarray(self._results(level))

    @property
    def _is_quick(self) -> bool:
        return self._stored is not None

    @property
    def _batch(self) -> tuple[int, ...]:
        """These are the axes that `vmap` has added."""
        return self._new.sites.shape[:-2]

    def _single(self, message: str) -> tuple[Source, NewSites, Array]:
        require_float64(self, "prediction")
        if self._batch:
            raise ValueError(message)
        return to_numpy((self._source, self._new, self._noise))

    def _results(self, level: Values) -> dict[str, np.ndarray]:
        if has_tracer(self, level) or self._batch:
            raise ValueError("A frame or a Dataset needs one concrete prediction. Make it outside jit, vmap and grad.")
        return dict(zip(_RESULTS, np.array(self._summary(level)), strict=True))

    @public
    def _summary(self, level: Values) -> Float[Array, " 5 *shape"]:
        tail = (1 - read_one_fraction(level, "level")) / 2
        moments, quantiles = self._moments_and_quantiles(np.array([0.5, tail, 1 - tail]))
        return self._layout.unflatten(xp.stack([moments.mean, moments.std, *quantiles]))

    def _moments_and_quantiles(self, probabilities: Float[Array, " some"]) -> tuple[Moments, Float[Array, "some m"]]:
        """Compute both in one pass over the sites that are not missing."""
        zeros = np.zeros((1, len(self._new.sites)))
        found = self._at_sites({"moments": zeros, "quantile": probabilities[:, None] + zeros})
        return Moments(*found["moments"]), found["quantile"]

    def _align(self, x: Values) -> object:
        return self._layout.align(x, "x")

    def _apply(self, method: Method, x: Array) -> Array:
        columns = self._layout.gather(x.reshape(len(x), *self._batch, self._layout.size))
        return self._layout.unflatten(self._at_sites({method: columns})[method])

    def _at_sites(self, arguments: _ByMethod) -> _ByMethod:
        """Apply some methods at the sites that are not missing."""
        if not self._new.sites.size:  # there is nothing to compute, but the moments still have a row each
            return arguments | {"moments": np.zeros((len(Moments._fields), *self._batch, 0))}
        if self._stored is not None:
            require_float64(self, "prediction")
            return {method: apply(self._stored, method, x) for method, x in arguments.items()}
        message = "These maps are too large to store as a batch. Call their methods inside jax.vmap."
        return _in_chunks(arguments, *self._single(message))


def _means(source: Source, new: NewSites) -> Float[Array, " m"]:
    """Return the mean of a new observation at each site."""
    return _in_chunks({"moments": np.zeros((1, len(new.sites)))}, source, new, np.array(True))["moments"][0]


def _in_chunks(arguments: _ByMethod, source: Source, new: NewSites, noise: Array) -> _ByMethod:
    conditioning = source.conditioning()
    size = _chunk_size(conditioning, has_tracer(source, new, noise, arguments))
    work = Work(conditioning.solver.order, "map", "sites", workers=1, total=len(new.sites))  # a chunk shares the cores
    with Mapper((source, conditioning, noise), work) as mapper:
        found = mapper.evenly(_chunk, (new, jax.tree.map(xp.transpose, arguments)), size)
    return jax.tree.map(xp.transpose, found)


def _chunk(shared: tuple[Source, Conditioning, Array], items: tuple[NewSites, _ByMethod]) -> _ByMethod:
    """The arguments and the results are transposed, since a batch runs along the first axis."""
    (source, conditioning, noise), (new, arguments) = shared, items
    variable = predictive(source, conditioning, new, noise)
    return {method: apply(variable, method, x.T).T for method, x in arguments.items()}


def _chunk_size(conditioning: Conditioning, traced: bool) -> int:
    components = _MOST_TRACED_COMPONENTS if traced else _MOST_COMPONENTS
    return max(min(components // conditioning.components, conditioning.solver.most_targets()), 1)


def _read_noise(noise: bool | Array) -> Array:
    if np.shape(noise) != () or xp.asarray(noise).dtype != bool:
        raise ValueError(f"noise must be True (a new observation) or False (the latent field), not {noise!r}.")
    return to_numpy(xp.asarray(noise))


def _predict(info: Info, source: Source, new: NewSites, layout: Layout, noise: Array) -> Prediction:
    source = to_numpy(source)
    _screen(source, new, noise)
    conditioning = conditioning_for(source, new)
    fits = 0 < len(new.sites) <= _chunk_size(conditioning, has_tracer(source, new, noise))
    stored = predictive(source, conditioning, new, noise) if fits else None
    return Prediction(info=info, _source=source, _new=new, _noise=noise, _stored=stored, _layout=layout)


def _screen(source: Source, new: NewSites, noise: Array) -> None:
    if not has_tracer(source, new, noise) and (table := table_of(source.model)) is not None:
        check_new_covariates(table, np.asarray(new.covariates))
        for message in describe_far_sites(table, np.hstack([new.sites, new.covariates])):
            warn(message, UserWarning)


def source_of(posterior: Posterior) -> FromPosterior:
    """Take one posterior. An unknown power has yet to be given its nodes."""
    return to_numpy(FromPosterior(posterior.model, posterior.y, solution_of(posterior).rules, powers=1))


@public
def predict(
    posterior: Posterior,
    new_sites: Values,
    new_covariates: Values | None = None,
    noise: bool | Array = True,
    *,
    noise_std: Values | None = None,
) -> Prediction:
    """Return the posterior predictive distribution at new sites, with every parameter integrated out.

    Args:
        posterior: the result of `fit`.
        new_sites: (m, d), or (m,) for one dimension. A frame's columns are matched by name. Also an array of
            shape (..., d), a GeoSeries or GeoDataFrame of points, or an xarray Dataset whose coordinates and variables
            have the names of the model's columns. Points and grids in another CRS are reprojected.
        new_covariates: (m, q) or (m,), if the model has covariates that a Dataset or GeoDataFrame does not hold.
        noise: True for a new observation, False for the latent field. Known errors are no part of a new
            observation, so it differs from the field only by any `nugget`.
        noise_std: for a model with known errors, those of the new observations: one number, or one for each site.

    A site with a missing coordinate or covariate gets NaN, and costs nothing.

    It can be differentiated in the new sites, in the new covariates, and through `fit`.
    """
    fitted, noise, solution = source_of(posterior), _read_noise(noise), to_numpy(solution_of(posterior))
    new, layout = read_map(fitted.model, new_sites, new_covariates)
    new = new._replace(errors=read_new_errors(fitted.model, noise_std, layout))
    with one_blas_thread(len(fitted.y)):
        source, info = with_few_nodes(fitted, to_numpy(posterior.info), solution, new, noise)
    if posterior.power is not None and len(new.sites):
        measure = jax.tree_util.Partial(measure_predictions, to_numpy(frozen(new)), noise)
        source, info, _ = choose_powers(source, info, solution.tol, len(new.sites), measure)
        if is_known(posterior.info.converged):
            warn_unless_converged(info)
    whole = None if source.rules is fitted.rules else dataclasses.replace(source, rules=fitted.rules)
    return dataclasses.replace(_predict(info, source, new, layout, noise), _for_averages=whole)


@public
def predict_at(
    model: Model,
    y: Values,
    params: AnyParams,
    new_sites: Values,
    new_covariates: Values | None = None,
    noise: bool | Array = True,
    *,
    noise_std: Values | None = None,
    below: Values | None = None,
    above: Values | None = None,
) -> Prediction:
    """Return the prediction that takes `params` as the truth, coefficients included.

    It is Gaussian on the scale of the process. Coefficients that are None are integrated out, and so is a variance
    that is None, which makes it Student's t: that is the prediction given a draw of `u`. `y` is (n,), and the other
    arguments are those of `predict` and `fit`. It can be differentiated in every array.
    """
    model = with_flags(model, y, below, above)
    values = read_y(model, y)
    source = FromParams(with_error_unit(model, values), values, *read_partial_params(model, params))
    finite = xp.stack([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(to_numpy(source))]).all()
    info = Info(xp.where(finite, 0.0, np.nan), finite, np.array(1), np.array(cause_code("invalid")))
    new, layout = read_map(model, new_sites, new_covariates)
    new = new._replace(errors=read_new_errors(model, noise_std, layout))
    return _predict(info, source, new, layout, _read_noise(noise))
