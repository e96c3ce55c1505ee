"""The model as a scikit-learn estimator."""

from typing import Self

import numpy as np

from .api.fit import fit_several
from .api.predict import predict
from .gp.correlations import column_roles
from .gp.kernel import Kernels, as_written, read_kernel
from .gp.model import Model, labels_of
from .gp.options import PerAxis, read_noise_std
from .gp.prior_reading import LogDensity
from .gp.reading import read_new_sites
from .inputs import (
    Columns,
    Schema,
    Sites,
    Values,
    as_array,
    check_upright,
    column_labels,
    has_geometry,
    has_unit,
    holds_dates,
    learn_sites,
    listing,
    read_count,
    refuse_dates,
    unmask,
    warn,
)
from .results.joint import seeded_key
from .results.posterior import Posterior
from .results.prediction import Prediction
from .runtime.arrays import Array, to_numpy
from .storage.migrations import estimator_state

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("bayesgp.sklearn needs scikit-learn 1.9 or later: pip install scikit-learn.") from error

__all__ = ["BayesianGPRegressor"]


_PASS_TO_FIT = (
    "Pass the errors with the rows instead, as fit(X, y, noise_std=errors), and leave them out of the constructor. "
    "Cross-validation and bagging then select them with the rows."
)


class BayesianGPRegressor(RegressorMixin, BaseEstimator):
    """A Gaussian process regressor that integrates out every parameter, by default under the reference prior.

    The rows of `X` are the sites. `method` and `tol` are the options of `bayesgp.fit`, and the others are those of
    `bayesgp.Model`, whose `transform` is `y_transform` here. `noise_std` is one error for all rows: give errors that
    differ by row to `fit`.

    As everywhere in scikit-learn, `X` and `y` are paired by position, and a frame must keep the order of its columns.
    Dates and points in `X` are read as `bayesgp.Model` reads them. With `geographic`, `fit` refuses columns named
    latitude then longitude.

    Each column of a `y` of shape (n, outputs) has a posterior of its own, and results gain a last axis for them.

    An estimator from an earlier release opens with its `transform` as `y_transform`, and gains no nugget. If its
    constructor holds errors by row, it still predicts. To fit it again, call `set_params(noise_std=None)` first.

    Attributes:
        posterior_: the `bayesgp.Posterior`, for `summary()`, `bayesgp.predict` and `bayesgp.loo`. With several
            outputs, a list of them.
        n_features_in_: the number of columns of `X`.
        feature_names_in_: their names, if `X` was a frame whose names are all strings.
    """

    posterior_: Posterior | list[Posterior]
    __metadata_request__fit = {"noise_std": True}  # so that routing needs no set_fit_request

    def __init__(
        self,
        kernel: Kernels = "exponential",
        *,
        trend: str = "constant",
        per_axis: PerAxis = False,
        geographic: bool = False,
        anisotropic: bool = False,
        y_transform: str | None = None,
        noise_ratio: float | None = None,
        noise_std: Values | None = None,
        nugget: bool | None = None,
        neighbours: int | None = None,
        method: str = "auto",
        tol: float | None = None,
        max_sites: int | None = None,
        prior: LogDensity | None = None,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.per_axis = per_axis
        self.geographic = geographic
        self.anisotropic = anisotropic
        self.y_transform = y_transform
        self.noise_ratio = noise_ratio
        self.noise_std = noise_std
        self.nugget = nugget
        self.neighbours = neighbours
        self.method = method
        self.tol = tol
        self.max_sites = max_sites
        self.prior = prior

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(estimator_state(state))

    def fit(self, X: Values, y: Values, noise_std: Values | None = None) -> Self:
        """Fit to `X` (n, d) and `y` (n,) or (n, outputs).

        `noise_std` (n,) is the known standard deviation of each row's error. scikit-learn selects it with the rows,
        as it does any parameter of `fit`, and routes it here without being asked if metadata routing is on. Give
        `cross_val_score` and its like `params={"noise_std": errors}`. `GridSearchCV.fit` takes it as this method does,
        and so do `Pipeline` and `BaggingRegressor` after `sklearn.set_config(enable_metadata_routing=True)`.

        Rows that repeat exactly count once, with a warning, since they would say that there is no noise. They all count
        if their noise is fully stated, or if `y` is rounded and other repeats of a site differ. Other data that have no
        posterior, such as a constant `y`, raise the `ValueError` that `bayesgp.fit` does.
        """
        self.__dict__.pop("posterior_", None)  # a refit that fails must not leave the old answer in place
        sites, values = self._read_data(X, y)
        numbers = np.asarray(sites.columns.values)
        errors = self._read_errors(noise_std, Columns(numbers, None, None))
        rows = self._rows_to_fit(numbers, values, errors)
        model = Model(
            sites._replace(columns=Columns(numbers[rows], sites.columns.names, index=None)),
            kernel=self.kernel,
            trend=self.trend,
            per_axis=self.per_axis,
            geographic=self.geographic,
            anisotropic=self.anisotropic,
            transform=self.y_transform,
            noise_ratio=self.noise_ratio,
            noise_std=errors[rows] if errors is not None and errors.ndim else errors,
            nugget=self.nugget,
            neighbours=self.neighbours,
            max_sites=self.max_sites,
            prior=self.prior,
        )
        outputs = list(values[rows].reshape(len(rows), -1).T)
        posteriors = to_numpy(fit_several(model, outputs, self.method, self.tol))
        self.posterior_ = posteriors if values.ndim == 2 else posteriors[0]
        return self

    def predict(
        self, X: Values, return_std: bool = False, return_cov: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Return the predictive mean (m,) at `X` (m, d), or the median where a transform leaves no mean.

        With `return_std` also the standard deviation (m,), or with `return_cov` the covariance (m, m). Both include
        the noise, and are NaN where the prediction has none.
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")  # as scikit-learn's own
        predictions = self._predictions(X)
        mean = self._join([_point(prediction) for prediction in predictions])
        if not (return_std or return_cov):
            return mean
        return mean, self._join([one.covariance() if return_cov else one.std() for one in predictions])

    def sample_y(
        self, X: Values, n_samples: int = 1, random_state: int | np.random.RandomState | None = 0
    ) -> np.ndarray:
        """Draw new observations jointly at `X` (m, d), with shape (m, n_samples) or (m, outputs, n_samples)."""
        predictions, count = self._predictions(X), read_count(n_samples, "n_samples")
        seeds = check_random_state(random_state).randint(2**31, size=len(predictions))
        draws = [one.sample(seeded_key(np.asarray(seed)), count) for one, seed in zip(predictions, seeds, strict=True)]
        return np.moveaxis(self._join(draws), 0, -1)

    def _read_data(self, X: Values, y: Values) -> tuple[Sites, np.ndarray]:
        refuse_dates(y, "y")
        if y is not None and np.asarray(y).dtype.kind in "OU":
            y = as_array(y, "y")  # whose refusal of text says what to do
        # A single column counts as a vector, with scikit-learn's usual warning.
        several = y is not None and np.asarray(y).shape[1:] not in ((), (1,))
        checks = {"y_numeric": True, "multi_output": several}
        roles = column_roles(as_written(read_kernel(self.kernel)))
        if not (roles or has_geometry(X) or holds_dates(X) or has_unit(X)):
            numbers, values = validate_data(
                self, unmask(X), unmask(y), dtype=np.float64, ensure_min_samples=2, **checks
            )
            names = _feature_names(X)
            return Sites(Columns(numbers, names, index=None), Schema(names), crs=None), values
        sites, values = learn_sites(X, "X", roles), validate_data(self, y=unmask(y), **checks)
        check_consistent_length(sites.columns.values, values)
        validate_data(self, sites.columns.values if has_geometry(X) else X, skip_check_array=True)
        self.n_features_in_ = sites.columns.values.shape[1]
        return sites, values

    def _read_errors(self, noise_std: Values | None, rows: Columns) -> np.ndarray | None:
        """Read the errors that `fit` was given, or else the constructor's, which cannot follow resampled rows."""
        if self.noise_std is not None:
            if noise_std is not None:
                raise ValueError(f"noise_std was given to both the constructor and fit. {_PASS_TO_FIT}")
            distinct = np.unique(as_array(self.noise_std, "noise_std"))
            if len(distinct) != 1:
                raise ValueError(f"The constructor's noise_std must be the same for every row. {_PASS_TO_FIT}")
            noise_std = distinct[0]
        errors = read_noise_std(noise_std, rows)
        return None if errors is None else np.asarray(errors.values)

    def _predictions(self, X: Values) -> list[Prediction]:
        check_is_fitted(self, "posterior_")
        posteriors = self.posterior_ if isinstance(self.posterior_, list) else [self.posterior_]
        model = posteriors[0].model
        schema = labels_of(model).sites
        if has_geometry(X) or schema.encodings or schema.units:
            if column_labels(X) and not has_geometry(X):
                validate_data(self, X, skip_check_array=True, reset=False)
            sites = Columns(read_new_sites(model, X, None).sites, schema.names, index=None)
        else:
            refuse_dates(X, "X")
            numbers = validate_data(self, unmask(X), dtype=np.float64, reset=False, ensure_min_samples=0)
            check_upright(X, "X", schema.names)
            sites = Columns(numbers, _feature_names(X), index=None)
        return [predict(posterior, sites) for posterior in posteriors]

    def _join(self, results: list[Array]) -> np.ndarray:
        """Join the outputs' results in a copy, since views of JAX arrays are read-only."""
        return np.stack(results, axis=-1) if isinstance(self.posterior_, list) else np.array(results[0])

    def _rows_to_fit(self, X: np.ndarray, y: np.ndarray, errors: np.ndarray | None) -> np.ndarray:
        """List all rows but the copies, as resampling makes them, that would say that there is no noise."""
        stated = self.noise_ratio if errors is None else errors
        rows = np.column_stack([X, y, np.broadcast_to(0.0 if errors is None else errors, len(y))])
        has_nugget = errors is not None if self.nugget is None else self.nugget
        if stated is None or has_nugget:
            return _distinct_rows(rows, merged=not _repeats_agree_by_chance(X, y))
        return _distinct_rows(rows, merged=np.ravel(stated) == 0)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "posterior_")


def _feature_names(X: Values) -> tuple[str, ...] | None:
    """Return the names of the columns, if they are distinct strings. scikit-learn's own leave out those of xarray."""
    labels = column_labels(X) or []
    names = tuple(str(label) for label in labels if isinstance(label, str))
    return names if names and len(set(names)) == len(labels) else None


def _point(prediction: Prediction) -> np.ndarray:
    mean = np.asarray(prediction.mean())
    return np.where(np.isnan(mean), prediction.median(), mean) if np.isnan(mean).any() else mean


def _repeats_agree_by_chance(X: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether other repeats of a site differ, and `y` is so coarse that different sites share a value too."""
    sites, values, pairs = (len(np.unique(part, axis=0)) for part in (X, y, np.column_stack([X, y])))
    return pairs > sites and pairs > values


def _distinct_rows(table: np.ndarray, merged: np.ndarray | bool) -> np.ndarray:
    """Find the first of each set of equal rows, in order. Only `merged` rows are compared."""
    every = np.arange(len(table))
    rows = np.sort(np.unique(np.column_stack([table, np.where(merged, -1, every)]), axis=0, return_index=True)[1])
    if len(rows) < len(table):
        repeats = listing(np.setdiff1d(every, rows))
        warn(
            f"Merged duplicate rows: rows {repeats} (counting from 0) repeat earlier ones exactly, in both X and y, "
            f"which would say that there is no noise. The fit uses the {len(rows)} distinct rows."
        )
    return rows
