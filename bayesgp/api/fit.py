"""`fit`, which checks the inputs, integrates, and reports on the result."""

from collections.abc import Sequence

from jax.sharding import Mesh

from ..gp.checks import check_fit_memory
from ..gp.data_checks import screen_data
from ..gp.model import NO_RESPONSE, Model, Response, has_power, is_latent, neighbour_pattern, site_columns
from ..gp.observation import observe
from ..gp.reading import read_response
from ..gp.space import space_of
from ..gp.targets import SharedRows
from ..gp.transforms import Powers
from ..inputs import Values, choose, read_one_fraction, row_labels
from ..integrate.engines import METHODS, MOST_GRID_COORDINATES
from ..results.info import warn_unless_converged
from ..results.posterior import Posterior, with_row_labels
from ..runtime.arrays import Array, has_tracer
from ..runtime.boundary import public
from ..runtime.derivatives import no_derivative
from ..runtime.mapping import device_count
from ..runtime.threads import one_blas_thread
from .integration import Plan, integrate, posterior_of
from .neighbours import exact_if_few, order_of, with_chosen_neighbours
from .traced import fit_on_host


def fit(
    model: Model,
    y: Values,
    method: str = "auto",
    tol: Values | None = None,
    *,
    mesh: Mesh | None = None,
    below: Values | None = None,
    above: Values | None = None,
) -> Posterior:
    """Find the posterior of all the parameters under the reference prior or the model's own, by quadrature.

    Args:
        model: the sites, the kernel, the regressors, and what is known about the scale of `y` and its noise.
        y: (n,) observed values, limits or counts. A count may miss a whole number by rounding.
        method: "spectral" (one length only), "sparse_grid" (the paper's engine), or "auto" for the fastest. With
            more than two lengths, "sparse_grid" is the same as "auto".
        tol: the largest error that the quadrature may leave in any marginal or predictive cdf: 1e-4 unless given, or
            1e-2 with `neighbours`, censored values, counts, `anisotropic`, or more than two lengths, shares and
            nuggets in all. A fit that misses it warns, and `info.converged` is false.
        mesh: devices to spread the matrix factorisations over. The result does not depend on it. Without one, a plain
            call on up to 800 sites in NumPy arrays stays on the CPU, even beside an accelerator.
        below: (n,) Booleans, or zeros and ones, that flag non-detects. There `y` is a limit that the value lies below.
            Under "box_cox", three or more zeros that are over a twentieth of the rows are flagged without asking. With
            a traced `y`, pass `below=(y == 0)`, or such a fit does not converge.
        above: the same for values that lie above their limit. Other calls with `posterior.model` need the flags again.

    Data that have no posterior raise a `ValueError` that names the cause, and so does a code for a missing value, such
    as -999, far from the other rows. A fit needs at least as many sites as regressors + lengths + 2. At least two more
    rows than regressors must be uncensored, or have a Poisson count above zero. Suspect data get a `UserWarning`, and
    nothing is dropped: for example, a few rows that lie 30 times as far from the median as any other.

    With `neighbours`, a rough first fit chooses them if they depend on the parameters. `posterior.model` holds that
    choice, so give that model to `log_posterior` or `maximum_likelihood` to have the fit's own density. A new `Model`
    takes each length to be the extent of its columns. Long steps show a progress bar, and Ctrl-C stops them.

    It works under `jax.jit` and `jax.vmap`, where the flags may be traced too. Keep `tol` a Python number there, since
    a traced one gets larger, slower grids. A traced fit with one length has no second try with a finer grid. Any other
    equals the plain fit and ignores `mesh`, though under "box_cox" it may take more powers.

    Unless it approximates by `neighbours`, or has censored values or counts, it can be differentiated in `y` and in all
    the model's arrays. With more than two lengths, the derivative of a marginal can be a tenth off.
    """
    posterior = _read_and_fit(model, y, method, tol, mesh, below, above)
    index = site_columns(model).index
    return with_row_labels(posterior, row_labels(y) if index is None else index)


@public
def _read_and_fit(
    model: Model,
    y: Values,
    method: str,
    tol: Values | None,
    mesh: Mesh | None,
    below: Values | None,
    above: Values | None,
) -> Posterior:
    return _fit(model, read_response(model, y, below, above), method, tol, mesh, None)


@public
def fit_several(model: Model, ys: Sequence[Values], method: str, tol: Values | None) -> list[Posterior]:
    """Call `fit` for each of several concrete `ys`. A slice that they have in common is taken once."""
    # Several lengths, known errors and Box-Cox place their nodes by the data, so no slice is the same.
    if len(ys) == 1 or not takes_slices(model, NO_RESPONSE) or model.noise_std is not None or has_power(model):
        return [fit(model, y, method, tol) for y in ys]
    responses = [read_response(model, y, None, None) for y in ys]
    shared = SharedRows(tuple(observe(model, own).problems(Powers.single())[0].likelihood for own in responses))
    return [_fit(model, own, method, tol, None, (shared, position)) for position, own in enumerate(responses)]


def _fit(
    model: Model,
    response: Response,
    method: str,
    tol: Values | None,
    mesh: Mesh | None,
    sharing: tuple[SharedRows, int] | None,
) -> Posterior:
    choose("method", method, METHODS)
    device_count(mesh)
    model = exact_if_few(model, response)
    check_fit_memory(len(model.sites), exact=neighbour_pattern(model) is None)
    tolerance = no_derivative(read_tol(model, response, tol), "fit has no derivative in tol.")
    with one_blas_thread(order_of(model)):
        observation = observe(model, response)._replace(sharing=sharing)
        screen_data(observation.model, observation.response, observation.noise, observation.neighbours)
        if has_tracer(model, response, tolerance) and not takes_slices(model, response):
            return fit_on_host(observation, method, tolerance)
        observation = with_chosen_neighbours(observation, mesh)
        posterior = posterior_of(observation, integrate(observation, Plan.of(method, tolerance, mesh)), tolerance)
    warn_unless_converged(posterior.info)
    return posterior


def takes_slices(model: Model, response: Response) -> bool:
    """Tell whether a fit is exact and has one outer coordinate. It is then traced whole, and a batch shares slices."""
    is_exact = neighbour_pattern(exact_if_few(model, response)) is None and not is_latent(model, response)
    return is_exact and space_of(model, response).correlation.size == 1


def read_tol(model: Model, response: Response, tol: Values | None) -> Array:
    is_exact = model.neighbours is None and not is_latent(model, response)
    is_usual = is_exact and space_of(model, response).correlation.size <= MOST_GRID_COORDINATES
    default = 1e-4 if is_usual else 1e-2  # where nodes are costly or many, an approximation errs by as much
    return read_one_fraction(default if tol is None else tol, "tol")
