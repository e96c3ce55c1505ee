"""`Posterior`, the one result of every engine, and how it is assembled from the integrals of its kernels."""

import dataclasses
import html
import re
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..covariance.table import Parameter, Support
from ..gp.kernel import name_of
from ..gp.model import Model, Response, has_counts, is_latent, kernels_of, site_columns
from ..gp.parameters import Params, parameter_labels
from ..gp.problem import Problem
from ..gp.space import space_of
from ..gp.transforms import POWER_RANGE
from ..inputs import Columns, Index, Values, optional, read_count, read_key
from ..integrate.rules import Cloud
from ..runtime.arrays import (
    Array,
    choose_tree,
    has_tracer,
    is_concrete,
    pytree,
    require_concrete,
    stack_trees,
    to_numpy,
    xp,
)
from ..runtime.boundary import public, require_float64
from ..runtime.tracing import staged
from .distribution import Marginal, Variable
from .info import Info, cause_code, judge
from .integral import Integral, Total
from .laws import WHOLE_LINE, Law, Line, Link, Logarithm, Logit, Mixture, blend
from .marginals import HALF_TURN, circular_marginal, wrapped
from .parameter_draws import draw_parameters
from .solution import Rules, Solution
from .summary import Group, Summary, summarise

if TYPE_CHECKING:
    import xarray as xr

_SCALES = {
    "log": "The variance and the coefficients are those of log y.",
    "box_cox": "The variance and the coefficients are those of the Box-Cox transform of y, which has the units of y.",
    "poisson": "The variance and the coefficients are those of the log rate, and any noise is overdispersion.",
    "binomial": "The variance and the coefficients are those of the log odds, and any noise is overdispersion.",
}


@pytree
class Posterior:
    """The joint posterior of a model's parameters. Build one with `fit`.

    Each marginal has `cdf`, `pdf`, `quantile`, `median` and `interval`, and is averaged over the kernels. One that the
    model does not have is None. A parameter's mean need not exist, so none is offered.

    Attributes:
        kernel_probabilities: one for each kernel, in the order given.
        approximation_error: with `neighbours`, censored values or counts, an estimate of the largest gap between a
            parameter's cdf and that of the exact posterior; otherwise zero. With censored values or counts it also
            covers predictions, which err most at the sites of the data. `info` is about the quadrature alone.
        info: `error`, `converged` and `evaluations`.
        nodes: (k, size of u) values of `u`, as `log_posterior` takes it.
        weights: (k,), so that `weights @ f(nodes)` is the posterior mean of a smooth, bounded f. Padding has
            weight zero, and the sparse grid's weights can be negative.
        model: the model that was fitted.
    """

    _marginals: dict[str, Marginal]
    kernel_probabilities: Float[Array, " kernels"]
    approximation_error: Array
    info: Info
    nodes: Float[Array, "k size"]
    weights: Float[Array, " k"]
    model: Model
    _response: Response
    _solution: Solution
    _log_evidence: Array | None = None  # None in posteriors that were stored without it

    @property
    def length(self) -> Marginal:
        """A scalar, or one for each axis or group of columns. With `anisotropic` it is (long, short).

        Those of a `Kernel` are in the order written, and of two equal terms in a sum the shorter comes first.
        """
        return self._marginals["length"]

    @property
    def noise_ratio(self) -> Marginal | None:
        """The noise variance over the process variance, unless the model states its noise."""
        return self._marginals.get("noise_ratio")

    @property
    def variance(self) -> Marginal:
        """The process variance."""
        return self._marginals["variance"]

    @property
    def coefficients(self) -> Marginal:
        """The trend's and then the covariates', with shape (p,)."""
        return self._marginals["coefficients"]

    @property
    def share(self) -> Marginal | None:
        """Each part's share of its sum, in the order written."""
        return self._marginals.get("share")

    @property
    def angle(self) -> Marginal | None:
        """The angle of an anisotropic model's long axis, in degrees anticlockwise from the first coordinate.

        It runs over the 180 that centre on its mode, which lies between -45 and 135.
        """
        return self._marginals.get("angle")

    @property
    def power(self) -> Marginal | None:
        """The power of `transform="box_cox"`."""
        return self._marginals.get("power")

    @property
    def y(self) -> Float[Array, " n"]:
        """The observed values."""
        return self._response.y

    @property
    def below(self) -> Bool[Array, " n"] | None:
        """The flags that `fit` took for values below their limits, or None if it took no censoring."""
        return None if (sides := to_numpy(self._response.sides)) is None else sides < 0

    @property
    def above(self) -> Bool[Array, " n"] | None:
        """The same flags for values above their limits."""
        return None if (sides := to_numpy(self._response.sides)) is None else sides > 0

    @property
    def log_evidence(self) -> Array:
        """The log of the integral of `exp(log_posterior)` over `u`, averaged over the kernels and the power.

        It compares models with the same `y` and regressors, whatever their transforms. Only proper priors make that a
        Bayes factor, and the default prior of counts, which depends on the data, does not. It is good to about `tol`.
        It compares transforms only if `y` has no zeros.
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
        labels = parameter_labels(self.model, space_of(self.model, self._response))
        groups = [Group(own, self._marginals[name].quantile) for name, own in labels.items()]
        return summarise(groups, level, [*self._notes(), self.info.explain()])

    @public
    def sample(self, key: Array, count: int) -> Params[Array]:
        """Return `count` independent joint draws, as a `Params` whose fields have a first axis of that size."""
        solution = solution_of(self)
        draws = draw_parameters(read_key(key), self.model, self._response, solution, read_count(count, "count"))
        return around_the_mode(draws, self)

    def to_xarray(self, key: Array, draws: int) -> "xr.Dataset":
        """Return independent draws of the parameters as a Dataset of one `chain`, which ArviZ reads.

        `coefficients` has the labelled dimension `coefficient`. Any other vector has its own, such as `length_of`.
        With several kernels, `kernel` is each draw's position among them.
        """
        require_concrete((self, key), "A Dataset needs a concrete posterior. Make it outside jit, vmap and grad.")
        drawn = self.sample(key, read_count(draws, "draws"))._asdict()
        labels = parameter_labels(self.model, space_of(self.model, self._response))
        variables = {}
        coords: dict[str, object] = {"chain": [0], "draw": np.arange(draws)}
        for name in [*labels, *["kernel"] * (drawn["kernel"] is not None)]:
            values, dims = np.array(drawn[name])[None], ["chain", "draw"]
            if values.ndim > 2:
                dims.append("coefficient" if name == "coefficients" else f"{name}_of")
                coords[dims[-1]] = [re.sub(rf"^{name}\[(.*)\]", r"\1", label) for label in labels[name]]
            variables[name] = dims, values
        return optional("xarray").Dataset(variables, coords)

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
        by = [f"with {model.neighbours} neighbours"] * (model.neighbours is not None)
        if by := ["of expectation propagation"] * is_latent(model, self._response) + by:
            error = float(self.approximation_error)
            is_rough = error > 0.2  # which moves a parameter by half its standard deviation
            advice = " More neighbours would help." if is_rough and model.neighbours is not None else ""
            notes.append(f"Approximation error {' '.join(by)}: about {error:.2g} in a cdf.{advice}")
        return notes


def with_row_labels(posterior: Posterior, index: Index | None) -> Posterior:
    """Note the labels of the rows, for checking later inputs. Like a model's, they stay outside the pytree."""
    vars(posterior)["_index"] = index
    return posterior


def labelled_sites(posterior: Posterior) -> Columns:
    """Return the sites with the labels of their rows, which are lost under a trace and in storage."""
    return site_columns(posterior.model)._replace(index=vars(posterior).get("_index"))


def solution_of(posterior: Posterior) -> Solution:
    """Return the inner parts of a posterior, which must be a single one."""
    if not isinstance(posterior, Posterior):
        raise ValueError(f"Expected the result of bayesgp.fit, not {type(posterior).__name__}.")
    if np.ndim(posterior.info.error):
        raise ValueError("This posterior is a batch from jax.vmap. Map this call over it with jax.vmap too.")
    require_float64(posterior, "posterior")
    return posterior._solution


def response_of(posterior: Posterior) -> Response:
    return posterior._response


def with_inputs(posterior: Posterior, model: Model, response: Response) -> Posterior:
    return dataclasses.replace(posterior, model=model, _response=response)


def without_emulators(posterior: Posterior) -> Posterior:
    """Return a posterior that works out its conditionals and its cavities, and does not interpolate them."""
    rules = dataclasses.replace(posterior._solution.rules, solved=())
    solution = dataclasses.replace(posterior._solution, rules=rules, interpolated=())
    return dataclasses.replace(posterior, _solution=solution)


def marginals_of(posterior: Posterior) -> dict[str, Marginal]:
    """Return the marginals that the model has, by name."""
    return posterior._marginals


def around_the_mode(params: Params[Array], posterior: Posterior) -> Params[Array]:
    """Return the same parameters, with each circular one in the period that its marginal covers."""
    table = space_of(posterior.model, posterior._response).table
    circular = [name for name, rows in table.items() if rows[0].support is Support.HALF_TURN]
    starts = {name: to_numpy(posterior._marginals[name].quantile(0.0)) for name in circular}
    return params._replace(**{name: wrapped(getattr(params, name), start) for name, start in starts.items()})


@staged
def assemble(model: Model, response: Response, problem: Problem, total: Total, tol: Array) -> Posterior:
    """Build the posterior from the `total` over the kernels. `problem` is that of any of them."""
    info = judge(total.errors, tol, total.evaluations)
    # Traced input that failed its checks is NaN, but comparisons and maxima drop that on the way. Put it back.
    failed = xp.isnan(problem.likelihood.data.scale.sum() + info.error)
    nan_if_failed = xp.where(failed, np.nan, 0.0)
    total = jax.tree.map(lambda leaf: leaf + nan_if_failed if leaf.dtype.kind == "f" else leaf, total)
    invalid = info._replace(error=nan_if_failed, converged=np.array(False), cause=np.array(cause_code("invalid")))
    return Posterior(
        _marginals=_marginals(problem, total),
        kernel_probabilities=total.shares,
        approximation_error=total.approximation_error + nan_if_failed,
        info=choose_tree(failed, invalid, info),
        nodes=xp.concatenate([part.shown.nodes for part in total.integrals]),
        weights=xp.concatenate(
            [share * part.shown.mass for share, part in zip(total.shares, total.integrals, strict=True)]
        ),
        _log_evidence=total.log_evidence,
        model=model,
        _response=response,
        _solution=Solution(
            rules_of(total),
            tuple(part.density for part in total.integrals),
            tol,
            tuple(part.interpolated for part in total.integrals if part.interpolated),
            problem.prior.warp,
        ),
    )


def rules_of(total: Total) -> Rules:
    """Return the rules that predictions take."""
    by_kernel = tuple(part.few_nodes or part.rule for part in total.integrals)
    solved = [part.solved for part in total.integrals]
    return Rules(by_kernel, total.shares, total.power, tuple(filter(None, solved)) if all(solved) else ())


def _marginals(problem: Problem, total: Total) -> dict[str, Marginal]:
    """Average the law of each parameter over the kernels, and give it the link back to the user's scale."""

    def blended(laws: list[Law], link: Link) -> Marginal:
        return Marginal(Variable(blend(total.shares, laws), link))

    table = problem.space.table
    links: dict[Support, Link] = {Support.POSITIVE: Logarithm(), Support.FRACTION: Logit()}
    supports = {"variance": Support.POSITIVE} | {name: rows[0].support for name, rows in table.items()}
    found = {}
    for name, support in supports.items():
        if support is Support.HALF_TURN:
            each = [_pooled_angles(problem, total, row) for row in table[name]]
            found[name] = stack_trees(each) if problem.space.shape_of(table[name]) else each[0]
        else:
            found[name] = blended([part.marginals.laws[name] for part in total.integrals], links[support])
    found["coefficients"] = blended([_coefficient_law(problem, total, part) for part in total.integrals], WHOLE_LINE)
    if total.power is not None:
        found["power"] = Marginal(Variable(total.power.table(), Line(*np.array(POWER_RANGE))))
    return found


def _pooled_angles(problem: Problem, total: Total, row: Parameter) -> Marginal:
    """Pool the points of all the kernels, so that they share one mode."""
    clouds = [part.density for part in total.integrals if isinstance(part.density, Cloud)]
    u = problem.prior.warp.forward(xp.concatenate([cloud.nodes for cloud in clouds]))
    mass = xp.concatenate([share * cloud.mass for share, cloud in zip(total.shares, clouds, strict=True)])
    law, start = circular_marginal(row.unconstrained(u), mass)
    return Marginal(Variable(law, Line(start, start + HALF_TURN)))


def _coefficient_law(problem: Problem, total: Total, integral: Integral) -> Mixture:
    """Return the mixture of the coefficients' conditionals over a rule's nodes and the powers."""
    likelihood, (log_residual, (score, log_width)) = problem.likelihood, integral.conditionals
    location = likelihood.data.fitted @ problem.design.to_user.T + score * xp.exp(log_width)
    log_residual, location, log_width = (part.swapaxes(0, 1) for part in (log_residual, location, log_width))
    if total.power is not None:
        # A slope can move by many of its widths over the power's range, so it takes as many nodes as the fit did.
        values, log_weights = total.power.gauss(len(likelihood.log_weights))
        likelihood = dataclasses.replace(likelihood, log_weights=log_weights)
        at_those = total.power.grid.between(values).apply
        log_residual, location, log_width = map(at_those, (log_residual, location, log_width))

    weights = integral.rule.weights * xp.exp(likelihood.log_shares(log_residual))
    shape = (weights.size, score.shape[-1])
    return Mixture(
        weights=weights.reshape(1, -1),
        location=location.reshape(shape).T,
        scale=xp.exp(log_width).reshape(shape).T,
        family=likelihood.variance.family,
    )
