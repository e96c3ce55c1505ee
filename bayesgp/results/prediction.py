"""`Prediction`: what users can ask of the values at new sites."""

import dataclasses
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from jaxtyping import Float

from ..gp.checks import check_square
from ..gp.model import has_power, most_square
from ..gp.reading import NewSites
from ..inputs import Layout, Values, read_count, read_key, read_one_fraction
from ..runtime.arrays import Array, has_tracer, pytree, require_concrete, static, to_numpy, xp
from ..runtime.boundary import public, require_float64
from .averages import Average, average_of, read_weights
from .distribution import TAIL, Method, Variable, WithMoments, apply
from .info import Info
from .joint import check_draws, draw_predictions, drawn_covariance, exact_covariance
from .laws import Moments
from .predictive import ByMethod, Request, Source, apply_in_chunks, is_on_the_process_scale, mixture_if_small

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@pytree
class Prediction(WithMoments):
    """The distribution of the value at each of m sites. Build one with `predict` or `predict_at`.

    It has `cdf`, `pdf`, `quantile`, `median` and `interval` like a marginal, and carries `info`. Its `shape` is (m,),
    or that of a grid, and every result is NaN at a missing site. A large map is not stored: each call works through
    it in chunks, so ask for several quantiles in one call, or use `to_frame` or `to_xarray`.

    Under a transform it is on the scale of `y`. With "box_cox", what would lie below zero is a mass at zero, which
    `cdf(0)` gives and `pdf` leaves out. For counts it is of the rate or the probability, and the link is a transform.
    With `exposure` or `trials` it is of a count: `pdf` is its probability, and quantiles and draws are whole numbers.

    At a site that was observed without noise, it is the observed value. At a non-detect without noise it never crosses
    the limit, and up to a sixth of its mass, which is truly just inside, lies at the limit itself.
    """

    info: Info
    _source: Source
    _new: NewSites  # those that are not missing
    _noise: Array
    _stored: Variable | None  # None for a large map
    _layout: Layout = static()
    _for_averages: Source | None = None  # if the source has a smaller rule, which was checked for single sites only
    _earlier: Request | None = None  # the prediction that is one of its covariates

    @property
    def shape(self) -> tuple[int, ...]:
        return self._batch + self._layout.shape

    @public
    def sample(self, key: Array, count: int) -> Float[Array, " count *shape"]:
        """Return `count` independent draws, each joint over the sites.

        Over more than 4,096 sites, even an exact model uses sequential simulation, corrected by exact kriging. That
        needs a concrete prediction, and must match the exact deviations at 24 sites to within 3%. A very smooth kernel
        with little noise can fail that check. Draws then stay exact up to 20,000 sites, and are refused beyond.
        """
        request = self._single("This is a batch of predictions. Draw from it inside jax.vmap.")
        count = read_count(count, "count")
        check_draws(request, self._layout.size, count)
        return self._layout.unflatten(draw_predictions(read_key(key), request, count))

    @public
    def covariance(self) -> Float[Array, "m m"]:
        """Return the covariance between the sites, with `std() ** 2` on its diagonal. A grid is in `ravel`'s order.

        Under a transform or in a chain, the correlations come from 32,768 fixed draws, and are good to about 0.01.
        A site whose `std()` is NaN has NaN in its row and its column.
        """
        request = self._single("This is a batch of predictions. Take its covariance inside jax.vmap.")
        check_square(self._layout.size, most_square(request.source.model))
        if not len(request.new.sites):
            matrix: Array = np.zeros((0, 0))
        elif is_on_the_process_scale(request.source) and not has_power(request.source.model) and not request.earlier:
            matrix = exact_covariance(request)
        else:
            moments, cuts = self._moments_and_quantiles(np.array([TAIL, 1 - TAIL]))
            matrix = drawn_covariance(request, moments, cuts)
        return self._layout.scatter(self._layout.scatter(matrix).T)

    @public
    def average(self, weights: Values | None = None) -> Average:
        """Return the distribution of the weighted mean of the values, with the parameters integrated out.

        Args:
            weights: one for each site, in this prediction's shape or flat, or with a first axis for k blocks. They
                are divided by their sum over the sites that are not missing. By default they are equal. A DataArray is
                matched by its dimensions, and any labels must be those of the new sites.

        It is the mean of one new observation at each site. With `predict(..., noise=False)` it is that of countless
        ones, in which the noise has averaged out: the true mean of a block.

        With no transform it is exact. The exception is an average over more than about 2,000 sites that are not an even
        grid in the model's plane, which takes the sequential sampler of `sample` if that is within 1%. Its mean stays
        exact, and `info.error` allows 0.003 for its deviation.

        Under a transform or a link it is the mean of `y`, from 32,768 draws with a fixed key, which add 0.009 to
        `info.error`. The noise is averaged out on the scale of `y`, so under "log" its mean is above that of the sites'
        own means with `noise=False`. A block of more than 512 sites is thinned to that many. Its mean stays that of all
        the sites, its spread is rescaled to the whole block, and `info.error` includes the error of that.
        """
        return self._sum(weights, is_mean=True)

    @public
    def total(self, weights: Values | None = None) -> Average:
        """Return the distribution of the weighted sum of the values, such as an abundance or a mass in the ground.

        It is `average`, but the weights are not divided by their sum. One number, such as a cell's area, serves every
        site, and the default is one. A total of counts includes their own scatter, and its quantiles are
        interpolated between draws, so they need not be whole.
        """
        return self._sum(weights, is_mean=False)

    def to_frame(self, level: Values = 0.95) -> "pd.DataFrame":
        """Return a pandas frame of `mean`, `std`, `median`, and the interval at `level` from `lower` to `upper`.

        It has the index of the new sites. For points, or a grid with a CRS, it is a GeoDataFrame in their CRS.
        """
        return self._layout.arrangement.to_frame(self._results(level))

    def to_xarray(self, level: Values = 0.95) -> "xr.Dataset":
        """Return the five results of `to_frame` as a Dataset, with the new sites' dimensions, coordinates and CRS."""
        return self._layout.arrangement.to_xarray(self._results(level))

    def label(self, values: Values) -> "xr.DataArray":
        """Return any result as a DataArray with the new sites' dimensions, coordinates and CRS.

        Its last axes must have the sites' shape. Any before those, as of draws, are named `axis_0`, `axis_1`, ...
        """
        require_concrete(values, "A DataArray needs concrete values. Label them outside jit, vmap and grad.")
        return self._layout.label(values)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(
            "A Prediction is a distribution, and has no one value at each site. It can be a covariate in predict, but "
            "not in Model: the first response must be known wherever the second is, so give Model its observed values "
            "there. Anywhere else, take its mean() or median()."
        )

    def _sum(self, weights: Values | None, is_mean: bool) -> Average:
        request, layout = request_of(self)
        given = read_weights(weights, layout)
        sums = given.sum(axis=-1)
        return average_of(
            to_numpy(self.info), request, given / sums[..., None], xp.ones_like(sums) if is_mean else sums
        )

    @property
    def _is_quick(self) -> bool:
        return self._stored is not None

    @property
    def _batch(self) -> tuple[int, ...]:
        """The axes that `vmap` has added."""
        return self._new.sites.shape[:-2]

    def _single(self, message: str) -> Request:
        """Return what one prediction is made from. A batch is refused with this `message`."""
        require_float64(self, "prediction")
        if self._batch:
            raise ValueError(message)
        return to_numpy(Request(self._source, self._new, self._noise, self._earlier))

    def _results(self, level: Values) -> dict[str, np.ndarray]:
        if has_tracer(self, level) or self._batch:
            raise ValueError("A frame or a Dataset needs one concrete prediction. Make it outside jit, vmap and grad.")
        names = ("mean", "std", "median", "lower", "upper")
        return dict(zip(names, np.array(self._summary(level)), strict=True))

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

    def _at_sites(self, arguments: ByMethod) -> ByMethod:
        """Apply some methods at the sites that are not missing."""
        if not self._new.sites.size:  # there is nothing to compute, but the moments still have a row each
            return arguments | {"moments": np.zeros((len(Moments._fields), *self._batch, 0))}
        if self._stored is not None:
            require_float64(self, "prediction")
            return {method: apply(self._stored, method, x) for method, x in arguments.items()}
        message = "These maps are too large to store as a batch. Call their methods inside jax.vmap."
        return apply_in_chunks(arguments, self._single(message))


def as_a_list(prediction: Prediction) -> tuple[Float[Array, "m d"], Prediction]:
    """Return the sites that are not missing, and the prediction at those alone."""
    return prediction._new.sites, dataclasses.replace(prediction, _layout=Layout((len(prediction._new.sites),)))


def request_of(prediction: Prediction) -> tuple[Request, Layout]:
    """Return what a prediction's averages follow from, and where its sites lie."""
    request = prediction._single("This is a batch of predictions. Map this call over it with jax.vmap.")
    whole = request.source if prediction._for_averages is None else to_numpy(prediction._for_averages)
    return request._replace(source=whole), prediction._layout


def prediction_of(info: Info, request: Request, layout: Layout, for_averages: Source | None = None) -> Prediction:
    """Return the prediction at the new sites, with its mixture stored if that is small."""
    source, new, noise, earlier = request
    return Prediction(info, source, new, noise, mixture_if_small(source, new, noise), layout, for_averages, earlier)
