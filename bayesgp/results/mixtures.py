"""The predictive distribution is a mixture over the kernels, the nodes of their rules and the powers."""

from typing import Generic, NamedTuple, TypeVar

from jaxtyping import Bool, Float

from ..gp.families import Family
from ..gp.gaussian import Conditional
from ..gp.reading import NewSites
from ..gp.transforms import Identity, LogOdds, LogRate, PowerTransform, Transform, measured_rows
from ..runtime.arrays import Array, pick, take_tree, xp
from ..solvers.interface import Averaged, Located
from .laws import Law, Mixture, PowerSum, blend
from .links import WHOLE_LINE, Link, Logarithm, Logit, ShiftedLogarithm
from .nodes import at_nodes
from .sources import Conditioning, Source
from .variables import Pinned, Variable

Where = TypeVar("Where", bound=Located | Averaged)

_LINKS: dict[type, Link] = {Identity: WHOLE_LINE, LogRate: Logarithm(), LogOdds: Logit()}


class Components(NamedTuple):
    """These are one kernel's part of the mixtures at some targets."""

    weights: Float[Array, "nodes powers #targets"]  # they add up to one
    location: Float[Array, "nodes powers targets"]
    scale: Float[Array, "nodes powers targets"]


def as_variable(
    parts: list[Components], shares: Float[Array, "*#targets kernels"], family: Family, transform: Transform
) -> Variable:
    """Return the distribution on the scale of `y`, with shape (targets,)."""

    def mixture(part: Components) -> Law:
        return Mixture(part.weights.T, part.location.T, part.scale.T, family)

    if not isinstance(transform, PowerTransform):
        laws = [mixture(take_tree(part, (slice(None), 0))) for part in parts]
        return Variable(blend(shares, laws), _LINKS[type(transform)])
    by_power = blend(shares[..., None, :], [mixture(part) for part in parts])
    law = PowerSum(by_power, transform.powers[None], transform.origin.reshape(1, 1), transform.centre.reshape(1, 1))
    return Variable(law, ShiftedLogarithm(transform.shift.reshape(1), transform.centre.reshape(1)))


class Wanted(NamedTuple, Generic[Where]):
    """This is what is to be predicted: single sites, or weighted means over them."""

    targets: Where
    regressors: Float[Array, "targets p"]  # in the design's basis
    base: Float[Array, "powers targets"]  # their least-squares estimates, or their known means
    noise_share: Float[Array, "*#targets"]  # of one observation's noise variance, in each
    errors: Float[Array, " targets"] | None  # further known ones


def wanted_at(
    source: Source, conditioning: Conditioning, new: NewSites, noise: Array, joint: bool = False
) -> Wanted[Located]:
    """Ask for single sites, and with `joint` for their joint distribution too."""
    targets, base = source.place(conditioning, new)
    located = conditioning.solver.locate(targets, conditioning.typical, joint)
    return Wanted(located, targets.regressors, base, noise, new.errors)


def _components(conditional: Conditional, wanted: Wanted[Where]) -> Components:
    """The share of each power takes the place of the weights."""
    shift, width = conditional.predict(wanted.targets, wanted.noise_share)
    width = width if wanted.errors is None else xp.hypot(width, wanted.errors)
    return Components(xp.exp(conditional.log_shares).T[..., None], wanted.base + shift, width)


def components_of(conditioning: Conditioning, wanted: Wanted[Where], label: str, sites: int) -> list[Components]:
    """Return each kernel's, on the scale of the process. `sites` says how many are kriged, to plan threads by."""
    parts = []
    for problem, rule in zip(conditioning.problems, conditioning.rules, strict=True):
        found = at_nodes(_components, rule, problem, wanted, label=label, targets=sites)
        parts.append(found._replace(weights=rule.weights[:, None, None] * found.weights))
    return parts


def mix(conditioning: Conditioning, parts: list[Components]) -> Variable:
    family = conditioning.problem.likelihood.variance.family
    return as_variable(parts, conditioning.shares, family, conditioning.transform)


def predictive(source: Source, conditioning: Conditioning, new: NewSites, noise: Array) -> Variable:
    """Return the distribution of a new observation at each site, or of the field if `noise` is false."""
    wanted = wanted_at(source, conditioning, new, noise)
    variable = mix(conditioning, components_of(conditioning, wanted, "predict", len(new.sites)))
    known = known_values(source, conditioning, new, wanted.targets)
    return variable if known is None else Pinned(variable.law, variable.link, known.exact, known.value)


class Known(NamedTuple):
    exact: Bool[Array, " m"]
    value: Float[Array, " m"]


def known_values(source: Source, conditioning: Conditioning, new: NewSites, located: Located) -> Known | None:
    """Find the new sites that were observed without noise, covariates and all, if the model allows any."""
    size = conditioning.problem.design.size
    rows = conditioning.problem.space.noise.exact_rows(size)
    if rows is None:
        return None
    row = located.coincident(rows & xp.pad(measured_rows(source.model), (0, size - len(source.y))))
    found, row = (row >= 0) & (new.errors is None or new.errors == 0), xp.maximum(row, 0)
    return Known(found & (pick(source.model.covariates, row) == new.covariates).all(axis=1), pick(source.y, row))
