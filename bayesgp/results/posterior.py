"""`Posterior` is the one result of every engine."""

import html

import numpy as np
from jaxtyping import Bool, Float

from ..gp.kernel import name_of
from ..gp.model import Model, Record, censored_sides, has_counts, is_latent, kernels_of, site_columns
from ..gp.reading import as_params
from ..gp.titles import angle_labels, length_labels, share_labels
from ..inputs import Columns, Index, Values, read_count, read_key
from ..runtime.arrays import Array, has_tracer, is_concrete
from ..runtime.boundary import public, require_float64
from ..runtime.pytrees import pytree
from .angles import around_the_mode
from .distribution import Marginal
from .info import Info
from .parameter_draws import draw_parameters
from .solution import Solution
from .summary import Group, Summary, summarise

_ROUGH = 0.2  # an approximation error that moves a parameter by half its standard deviation
_SCALES = {
    "log": "The variance and the coefficients are those of log y.",
    "box_cox": "The variance and the coefficients are those of the Box-Cox transform of y, which has the units of y.",
    "poisson": "The variance and the coefficients are those of the log rate, and the noise is overdispersion.",
    "binomial": "The variance and the coefficients are those of the log odds, and the noise is overdispersion.",
}


@pytree
class Posterior:
    """This is the joint posterior of a model's parameters. Build one with `fit`.

    Each marginal has `cdf`, `pdf`, `quantile`, `median` and `interval`, and is averaged over the kernels. One that the
    model does not have is None.

    Attributes:
        length: a scalar, or one for each axis or group of columns. With `anisotropic` it is (long, short).
            Those of a `Kernel` are in the order written, and of two equal terms in a sum the shorter comes first.
        share: each part's share of its sum, in the order written.
        angle: that of an anisotropic model's long axis, in degrees anticlockwise from the first coordinate. It runs
            over the 180 that centre on its mode, which lies between -45 and 135.
        noise_ratio: the noise variance over the process variance, unless the model states its noise.
        variance: the process variance.
        coefficients: shape (p,).
        power: the power of `transform="box_cox"`.
        kernel_probabilities: one for each kernel, in the order given.
        approximation_error: with `neighbours`, censored values or counts, an estimate of the largest gap between a
            parameter's cdf and that of the exact posterior; otherwise zero. With censored values or counts it also
            covers predictions, which err most at the sites of the data. `info` is about the quadrature alone.
        info: `error`, `converged` and `evaluations`.
        nodes: (k, size of u) values of `u`, as `log_posterior` takes it.
        weights: (k,), so that `weights @ f(nodes)` is the posterior mean of a smooth, bounded f. Padding has
            weight zero, and the sparse grid's weights can be negative.
        model: the model that was fitted.
        y: (n,) the observed values.
    """

    length: Marginal
    noise_ratio: Marginal | None
    variance: Marginal
    coefficients: Marginal
    power: Marginal | None
    kernel_probabilities: Float[Array, " kernels"]
    approximation_error: Array
    info: Info
    nodes: Float[Array, "k size"]
    weights: Float[Array, " k"]
    model: Model
    y: Float[Array, " n"]
    _solution: Solution
    angle: Marginal | None = None
    share: Marginal | None = None
    _log_evidence: Array | None = None  # None in posteriors that were stored without it

    @property
    def below(self) -> Bool[Array, " n"] | None:
        """These are the flags that `fit` took for values below their limits, or None if it took no censoring."""
        return None if (sides := censored_sides(self.model)) is None else sides < 0

    @property
    def above(self) -> Bool[Array, " n"] | None:
        """These are the same flags for values above their limits."""
        return None if (sides := censored_sides(self.model)) is None else sides > 0

    @property
    def log_evidence(self) -> Array:
        """The log of the integral of `exp(log_posterior)` over `u`, averaged over the kernels and the power.

        It compares models with the same `y` and regressors, whatever their transforms. Only proper priors make that a
        Bayes factor.
        """
        if self._log_evidence is None:
            raise ValueError(
                "This posterior was stored by a release that did not keep the evidence. "
                "Fit it again: bayesgp.fit(posterior.model, posterior.y).log_evidence."
            )
        return self._log_evidence

    def summary(self, level: Values = 0.95) -> Summary:
        """Return medians and equal-tailed intervals, as a string that a notebook shows as a table.

        Its `to_frame()` gives the same as a pandas frame.
        """
        if has_tracer(self.info) or np.ndim(self.info.error):
            raise ValueError("summary() needs one concrete posterior. Call it outside jit and vmap, on a single fit.")
        model = self.model
        groups = [
            (length_labels(model, "length[{}]"), self.length),
            (angle_labels(model), self.angle),
            (share_labels(model), self.share),
            (["noise_ratio"], self.noise_ratio),
            (["variance"], self.variance),
            (["power"], self.power),
            (list(model.coefficient_names), self.coefficients),
        ]
        present = [Group(labels, marginal.quantile) for labels, marginal in groups if marginal is not None]
        return summarise(present, level, [*self._notes(), self.info.explain()])

    @public
    def sample(self, key: Array, count: int) -> Record[Array]:
        """Return `count` independent joint draws, in a record whose fields have a first axis of that size.

        The record is a `Params`, or a `WideParams` for a model with several kernels, a power or an angle, or a
        `SumParams` for one with a sum.
        """
        solution = solution_of(self)
        draws = draw_parameters(read_key(key), self.model, self.y, solution, read_count(count, "count"))
        return as_params(self.model, around_the_mode(draws, self.angle))

    def __repr__(self) -> str:
        return f"{self._title}\n{self.summary()}" if self._is_single else self._title

    def _repr_html_(self) -> str | None:
        return (
            f"<p><code>{html.escape(self._title)}</code></p>{self.summary()._repr_html_()}" if self._is_single else None
        )

    @property
    def _title(self) -> str:
        return f"Posterior({self.model!r}, converged={self.info.converged})"

    @property
    def _is_single(self) -> bool:
        return is_concrete(self) and not np.ndim(self.info.error)

    def _notes(self) -> list[str]:
        model, notes = self.model, []
        if len(kernels := kernels_of(model)) > 1:
            shares = zip(map(name_of, kernels), np.asarray(self.kernel_probabilities), strict=True)
            notes.append(f"Kernel probabilities: {', '.join(f'{name} {share:.3f}' for name, share in shares)}.")
        if model.transform is not None or has_counts(model):
            notes.append(_SCALES[model.transform or model.family])
        if self.below is not None and self.above is not None:
            notes.append(f"Of {len(self.y)} values, {self.below.sum()} lie below a limit and {self.above.sum()} above.")
        if model.noise_ratio is not None:
            notes.append(f"The noise ratio is fixed at {float(model.noise_ratio):g}.")
        if model.noise_std is not None and not model.nugget:
            notes.append("The errors are known, and there is no other noise.")
        if model.nugget:
            notes.append("The noise ratio is that of the nugget, beside the known errors.")
        if model.neighbours is not None:
            error = float(self.approximation_error)
            advice = " More neighbours would help." if error > _ROUGH else ""
            notes.append(f"Approximation error with {model.neighbours} neighbours: about {error:.2g} in a cdf.{advice}")
        if is_latent(model):
            error = float(self.approximation_error)
            notes.append(f"Approximation error of expectation propagation: about {error:.1g} in a cdf.")
        return notes


def with_row_labels(posterior: Posterior, index: Index | None) -> Posterior:
    """Note the labels of the rows, for checking later inputs. Like a model's, they stay outside the pytree."""
    vars(posterior)["_index"] = index
    return posterior


def labelled_sites(posterior: Posterior) -> Columns:
    """The labels of the rows are lost under a trace and in storage."""
    return site_columns(posterior.model)._replace(index=vars(posterior).get("_index"))


def solution_of(posterior: Posterior) -> Solution:
    """Return the inner parts of a posterior, which must be a single one."""
    if not isinstance(posterior, Posterior):
        raise ValueError(f"Expected the result of bayesgp.fit, not {type(posterior).__name__}.")
    if np.ndim(posterior.info.error):
        raise ValueError("This posterior is a batch from jax.vmap. Map this call over it with jax.vmap too.")
    require_float64(posterior, "posterior")
    return posterior._solution
