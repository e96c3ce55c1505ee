"""The predictive distribution: a mixture over the kernels, the nodes of their rules and the powers of a transform.

A source is what a prediction keeps: the data, with a posterior's rules or with one value of the parameters. Its
`Conditioning` is rebuilt for each call. At each node that kriges what is `Wanted`, and the `Components` are mixed.
"""

import dataclasses
import itertools
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from ..gp.choices import design_of, likelihood_for, solvers_for
from ..gp.families import Family
from ..gp.gaussian import Conditional
from ..gp.model import Model, Response, is_linear
from ..gp.noise import FixedNoise
from ..gp.parameters import Params, given, trend_at
from ..gp.problem import Problem, at_nodes, problems_of
from ..gp.reading import NewSites
from ..gp.space import space_of
from ..gp.transforms import Identity, LogOdds, LogRate, Powers, PowerTransform, Transform, transform_for
from ..integrate.rules import Rule
from ..runtime.arrays import Array, has_tracer, pick, pytree, static, to_numpy, xp
from ..runtime.mapping import Mapper, Work
from ..runtime.tracing import join_trace
from ..solvers.design import Targets, locate
from ..solvers.interface import Averaged, Located, Solver, Typical
from .chains import Pieces, at_three_values, with_a_stepped_site
from .counts import Count
from .distribution import Known, Method, Variable, apply
from .laws import WHOLE_LINE, Law, Link, Logarithm, Logit, Mixture, PowerSum, blend
from .posterior import Posterior, response_of, solution_of
from .solution import Rules

Where = TypeVar("Where", bound=Located | Averaged)
ByMethod: TypeAlias = dict[Method, Float[Array, "rows *batch m"]]  # the arguments or results of some methods


@pytree
class FromPosterior:
    """The source of a prediction with every parameter integrated out."""

    model: Model
    response: Response
    rules: Rules
    powers: int = static()  # nodes for an unknown power
    term: int | None = static(default=None)  # the part of the kernel's sum that is predicted, if not the whole

    def conditioning(self, trim: bool = True) -> "Conditioning":
        """Pose the problems. With `trim`, concrete rules lose their padding."""
        return self.at_powers(self.rules.powers(self.powers), trim)

    def at_powers(self, powers: Powers, trim: bool = True) -> "Conditioning":
        model, response = self.model, self.response
        design, space = design_of(model, response), space_of(model, response)
        transform = transform_for(model, response, powers.values)
        values = transform.forward(response.y)
        likelihood = likelihood_for(model, response, design, space.noise, values, powers)
        rules = tuple(rule.trimmed() if trim else rule for rule in self.rules.by_kernel)
        problems = problems_of(model, response.y, solvers_for(model, response, design), space, likelihood)
        problems = tuple(
            problem.with_likelihood(likelihood.with_solved(solved))
            for problem, solved in itertools.zip_longest(problems, self.rules.solved)
        )
        return Conditioning(problems, rules, self.rules.shares, transform, self).for_term()


def source_of(posterior: Posterior) -> FromPosterior:
    """Return the source of one posterior. An unknown power has yet to be given its nodes."""
    rules = solution_of(posterior).rules
    return to_numpy(FromPosterior(posterior.model, response_of(posterior), rules, powers=1))


@pytree
class FromParams:
    """The source of a prediction at one value of the parameters."""

    model: Model
    response: Response
    truth: Params[Array]
    integrated: tuple[str, ...] = static(default=())  # of "variance" and "coefficients"
    term: int | None = static(default=None)

    def conditioning(self, trim: bool = True) -> "Conditioning":
        """Take the data less any known mean, and a rule of one node. Only the chosen kernel has a share."""
        model, response = self.model, self.response
        design = design_of(model, response)
        design = design if "coefficients" in self.integrated else design.without_regressors()
        known, solvers = given(model, response, self.truth), solvers_for(model, response, design)
        deviations = known.transform.forward(response.y) - trend_at(model, self.truth, model.sites, model.covariates)
        space = known.space
        if "variance" in self.integrated:
            space = dataclasses.replace(space, noise=FixedNoise(self.truth.noise_ratio))
        likelihood = likelihood_for(model, response, design, space.noise, deviations, Powers.single())
        return Conditioning(
            problems=problems_of(model, response.y, solvers, space, likelihood),
            rules=(Rule.scattered(known.u[None], np.ones(1)),) * len(solvers),
            shares=xp.where(known.kernel == np.arange(len(solvers)), 1.0, 0.0),
            transform=known.transform,
            source=self,
        ).for_term()


Source: TypeAlias = FromPosterior | FromParams


def is_on_the_process_scale(source: Source) -> bool:
    """Tell whether what is predicted is linear in the process."""
    return is_linear(source.model) or source.term is not None


class Request(NamedTuple):
    """All that the joint distribution of a prediction follows from."""

    source: Source
    new: NewSites
    noise: Array
    earlier: "Request | None" = None  # the prediction that is one of the covariates, at the same sites

    def at(self, rows: Int[Array, " some"]) -> "Request":
        """Return the same for some of the sites."""
        return self._replace(new=self.new.at(rows), earlier=self.earlier and self.earlier.at(rows))


class Conditioning(NamedTuple):
    """All that kriging needs. The problems differ only in their solvers."""

    problems: tuple[Problem, ...]  # for each kernel
    rules: tuple[Rule, ...]
    shares: Float[Array, " kernels"]
    transform: Transform
    source: Source

    @property
    def problem(self) -> Problem:
        """The first problem, which stands for all in whatever does not depend on the kernel."""
        return self.problems[0]

    @property
    def solver(self) -> Solver:
        """The solver that locates the targets for all. The smoothest kernel asks the most of that."""
        return max((problem.solver for problem in self.problems), key=lambda solver: solver.correlation.smoothness)

    @property
    def typical(self) -> Typical:
        """The parameters at the mean of `u`."""
        u = self.shares @ xp.stack([rule.weights @ rule.nodes for rule in self.rules])
        return self.problem.typical(u)

    @property
    def components(self) -> int:
        """The number of components in the mixture at each site."""
        return len(self.problem.likelihood.log_weights) * sum(len(rule.weights) for rule in self.rules)

    def for_term(self) -> "Conditioning":
        """Return the same for the source's `term`, if it has one. That stays on the scale of the process."""
        if (term := self.source.term) is None:
            return self
        solvers = [problem.solver for problem in self.problems]
        solvers = [dataclasses.replace(own, correlation=own.correlation.for_addend(term)) for own in solvers]  # type: ignore[type-var]
        return self._replace(problems=tuple(map(Problem.with_solver, self.problems, solvers)), transform=Identity())

    def place(self, new: NewSites) -> tuple[Targets, Float[Array, "powers m"]]:
        """Return the new sites as targets, and the least-squares prediction there plus any known mean."""
        targets = locate(self.problem.design, new.sites, new.covariates)
        if self.source.term is not None:  # it has no trend
            targets = targets._replace(regressors=np.zeros(targets.regressors.shape))
        base = self.problem.likelihood.data.fitted @ targets.regressors.T
        if isinstance(self.source, FromParams) and self.source.term is None:
            base = base + trend_at(self.source.model, self.source.truth, new.sites, new.covariates)
        return targets, base


class Wanted(NamedTuple, Generic[Where]):
    """What is to be predicted: single sites, or weighted sums over them."""

    targets: Where
    regressors: Float[Array, "targets p"]  # in the design's basis
    base: Float[Array, "powers targets"]  # their least-squares estimates, or their known means
    noise_share: Float[Array, "*#targets"]  # of one observation's noise variance, in each
    errors: Float[Array, " targets"] | None  # further known ones
    pieces: Pieces | None = None  # of an uncertain covariate. The targets are then listed at three values of it


class Components(NamedTuple):
    """One kernel's part of the mixtures at some targets, on the scale of the process."""

    weights: Float[Array, "nodes powers #targets"]  # they add up to one
    location: Float[Array, "nodes powers targets"]
    scale: Float[Array, "nodes powers targets"]


def mixture_at(conditioning: Conditioning, new: NewSites, noise: Array) -> Variable:
    """Return the distribution of a new observation at each site, or of the field if `noise` is false."""
    wanted = wanted_at(conditioning, new, noise)
    variable = mix(conditioning, components_of(conditioning, wanted, "predict", len(new.sites)))
    if new.effort is not None:
        return Count(variable.law, variable.link, effort=new.effort)
    return dataclasses.replace(variable, known=known_values(conditioning, new, wanted.targets))


def wanted_at(conditioning: Conditioning, new: NewSites, noise: Array, joint: bool = False) -> Wanted[Located]:
    """Ask for single sites, and with `joint` for their joint distribution too."""
    pieces = None
    if new.uncertain is not None:
        new, pieces = (with_a_stepped_site(new), None) if joint else (at_three_values(new), Pieces.at_sites(new))
    targets, base = conditioning.place(new)
    located = conditioning.solver.locate(targets, conditioning.typical, joint)
    return Wanted(located, targets.regressors, base, noise, new.errors, pieces)


def components_of(conditioning: Conditioning, wanted: Wanted[Where], label: str, sites: int) -> list[Components]:
    """Krige at every node of each kernel. `sites` says how many are kriged, to plan threads by."""
    parts = []
    for problem, rule in zip(conditioning.problems, conditioning.rules, strict=True):
        found = at_nodes(_components, rule, problem, wanted._replace(pieces=None), label=label, targets=sites)
        found = found._replace(weights=rule.weights[:, None, None] * found.weights)
        if wanted.pieces is not None:
            found = Components(*wanted.pieces.mix(*found, problem.likelihood.variance.family.variance))
        parts.append(found)
    return parts


def _components(conditional: Conditional, wanted: Wanted[Where]) -> Components:
    """Krige at one row of nodes. The share of each power takes the place of the weights."""
    shift, width = conditional.predict(wanted.targets, wanted.noise_share)
    width = width if wanted.errors is None else xp.hypot(width, wanted.errors)
    return Components(xp.exp(conditional.log_shares).T[..., None], wanted.base + shift, width)


def mix(conditioning: Conditioning, parts: list[Components]) -> Variable:
    """Return the distribution of new values on the scale of `y`, from each kernel's components."""
    family = conditioning.problem.likelihood.variance.family
    return as_variable(parts, conditioning.shares, family, conditioning.transform)


def as_variable(
    parts: list[Components], shares: Float[Array, "*#targets kernels"], family: Family, transform: Transform
) -> Variable:
    """Return the mixture of components of any `family`, taken back through the transform."""

    def mixture(part: Components) -> Law:
        return Mixture(part.weights.T, part.location.T, part.scale.T, family)

    if not isinstance(transform, PowerTransform):
        links: dict[type, Link] = {Identity: WHOLE_LINE, LogRate: Logarithm(), LogOdds: Logit()}
        # Only a term has several powers here, and they are then components like any other.
        laws = [mixture(Components(*(own.reshape(len(own) * own.shape[1], -1) for own in part))) for part in parts]
        return Variable(blend(shares, laws), links[type(transform)])
    by_power = blend(shares[..., None, :], [mixture(part) for part in parts])
    law = PowerSum(by_power, transform.powers[None], transform.origin.reshape(1, 1), transform.centre.reshape(1, 1))
    return Variable(law, Logarithm(transform.shift.reshape(1), transform.centre.reshape(1)))


def known_values(conditioning: Conditioning, new: NewSites, located: Located) -> Known | None:
    """Find the new sites that were observed without noise, covariates and all, if the model allows any."""
    source, size = conditioning.source, conditioning.problem.design.size
    rows = conditioning.problem.space.noise.exact_rows(size)
    if rows is None or source.term is not None:
        return None
    y, sides = source.response.y, source.response.sides
    row = located.coincident(rows & (np.arange(size) < len(y)))[: len(new.sites)]
    found, row = (row >= 0) & (new.errors is None or new.errors == 0), xp.maximum(row, 0)
    found = found & (pick(source.model.covariates, row) == new.covariates).all(axis=1)
    if new.uncertain is not None:
        found = found & (new.uncertain.quantiles[:, 0] == new.uncertain.quantiles[:, -1])
    if sides is None:
        return Known(found, pick(y, row))
    return Known(found & (pick(sides, row) == 0), pick(y, row), found * pick(sides, row))


def mixture_if_small(source: Source, new: NewSites, noise: Array) -> Variable | None:
    """Return the distribution at all the sites, or None if they must be worked through in chunks."""
    conditioning = source.conditioning()
    if _repays_padding(conditioning, new):
        conditioning = _padded(conditioning)
    fits = 0 < len(new.sites) <= _chunk_size(conditioning, new, has_tracer(source, new, noise))
    return mixture_at(conditioning, new, noise) if fits else None


def apply_in_chunks(arguments: ByMethod, request: Request) -> ByMethod:
    """Apply some methods of the distribution at the sites, which is never held whole."""
    source, new, noise = request.source, request.new, request.noise
    conditioning = source.conditioning()
    size = _chunk_size(conditioning, new, has_tracer(source, new, noise, arguments))
    work = Work(conditioning.solver.order, "map", "sites", workers=1, total=len(new.sites))  # a chunk shares the cores
    with Mapper((conditioning, noise), work) as mapper:
        found = mapper.evenly(_chunk, (new, jax.tree.map(xp.transpose, arguments)), size)
    return jax.tree.map(xp.transpose, found)


def _chunk(shared: tuple[Conditioning, Array], items: tuple[NewSites, ByMethod]) -> ByMethod:
    """Take and return transposed arrays, since a batch runs along the first axis."""
    (conditioning, noise), (new, arguments) = shared, items
    variable = mixture_at(conditioning, new, noise)
    return {method: apply(variable, method, x.T).T for method, x in arguments.items()}


def _chunk_size(conditioning: Conditioning, new: NewSites, traced: bool) -> int:
    """Return how many sites to hold at a time. A component takes 16 bytes, and XLA holds several arrays of them."""
    components = 2**22 if traced else 2**24
    pieces, copies = (1, 1) if new.uncertain is None else (new.uncertain.quantiles.shape[-1], 3)
    return max(min(components // (pieces * conditioning.components), conditioning.solver.most_targets() // copies), 1)


def _repays_padding(conditioning: Conditioning, new: NewSites, most_sites: int = 128) -> bool:
    """Tell whether a concrete posterior meets a few traced sites outside `jit`, as under `grad` in a growing design.

    Each size of that design would compile anew. With more sites, the padding would cost more than compiling does.
    """
    if not has_tracer(new) or has_tracer(conditioning.source) or len(new.sites) > most_sites:
        return False
    return not conditioning.problem.is_costly and not has_tracer(join_trace(np.zeros(())))


def _padded(conditioning: Conditioning) -> Conditioning:
    """Add rows and nodes of no weight, up to shapes that seldom change."""
    least_sites, multiple = 64, 32  # up to the first, a factorisation costs less than the calls around it
    least_nodes, least_rows = 1024, 128  # few rules have more; larger ones go by powers of two
    size = conditioning.problem.design.size
    more = max(least_sites - size, -size % multiple)

    def lengthened(array: Array, size: int) -> Array:
        """Repeat the last row."""
        return array[np.minimum(np.arange(size), len(array) - 1)]

    def rounded(size: int, least: int) -> int:
        return size if size == 1 else max(2 ** (size - 1).bit_length(), least)

    def padded_problem(problem: Problem) -> Problem:
        likelihood = problem.likelihood
        data = likelihood.data._replace(residual=np.pad(likelihood.data.residual, ((0, 0), (0, more))))
        space = jax.tree.map(lambda leaf: lengthened(leaf, len(leaf) + more) if np.ndim(leaf) else leaf, problem.space)
        likelihood = dataclasses.replace(likelihood, data=data, variance=likelihood.variance.as_arrays())
        return dataclasses.replace(problem, solver=problem.solver.padded(more), space=space, likelihood=likelihood)

    def padded_rule(rule: Rule) -> Rule:
        nodes, rows = rounded(len(rule.nodes), least_nodes), rounded(len(rule.starts), least_rows)
        weights = np.pad(rule.weights, (0, nodes - len(rule.nodes)))
        return Rule(lengthened(rule.nodes, nodes), weights, lengthened(rule.starts, rows), rule.rows, rule.width)

    problems, rules = map(padded_problem, conditioning.problems), map(padded_rule, conditioning.rules)
    return conditioning._replace(problems=tuple(problems), rules=tuple(rules))
