"""Today's classes to and from the records of docs/storage.md. No other part of storage knows their fields.

The keys and the quoted kinds are the format, so they stay when a class changes. Each pair of functions below writes
one record and reads it.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Int

from ..api.densities import Mode
from ..api.loo import LeaveOneOut
from ..api.maximum_likelihood import MaximumLikelihood
from ..coverage import Coverage
from ..gp import options
from ..gp.cavities import Solved
from ..gp.costly import Interpolated
from ..gp.families import LogInverseChiSquared, Normal, StudentT
from ..gp.kernel import Combination, Kernel, Kernels, read_kernel
from ..gp.model import (
    Model,
    Response,
    kernels_of,
    response_for,
    unchecked_model,
)
from ..gp.parameters import Params
from ..gp.reading import NewSites, Uncertain
from ..gp.space import space_of
from ..gp.transforms import Powers
from ..inputs import Labels, Schema, choose
from ..inputs.encodings import Codes, Days, Levels
from ..inputs.geography import Crs
from ..inputs.layouts import Cells, Geometries, Layout, Rows
from ..integrate import emulation
from ..integrate.emulation import Chart
from ..integrate.interpolation import Axis, Spline
from ..integrate.rules import Cloud, Rule
from ..integrate.surface import Grid, Surface
from ..integrate.target import Derivatives
from ..integrate.warp import Unwarped, Warp
from ..results.averages import Average, Sampled
from ..results.counts import Count
from ..results.distribution import Known, Marginal, Variable
from ..results.info import Info
from ..results.laws import Blend, Law, Line, Link, Logarithm, Logit, Mixture, PowerSum, Table
from ..results.posterior import Posterior
from ..results.power_grid import PowerDensity, PowerGrid
from ..results.prediction import Prediction
from ..results.predictive import FromParams, FromPosterior, Request
from ..results.solution import Rules, Solution
from ..results.summary import Summary, _Table
from ..runtime.arrays import Array, has_tracer, pick, xp
from ..solvers import trends
from ..solvers.pattern import Pattern
from .migrations import Record, optional

# What a user can hold, and the kind of its record.
KINDS: dict[type, str] = {
    Posterior: "posterior",
    Model: "model",
    Kernel: "kernel",
    Combination: "kernel",
    Marginal: "marginal",
    Prediction: "prediction",
    Average: "average",
    Summary: "summary",
    Params: "params",
    Info: "info",
    Mode: "mode",
    MaximumLikelihood: "maximum likelihood",
    Derivatives: "derivatives",
    LeaveOneOut: "leave-one-out",
    Coverage: "coverage",
}


def to_record(item: object) -> Record:
    """Return the record of an object of one of the `KINDS`."""
    match item:
        case Posterior():
            record = _posterior_record(item)
        case Model():
            record = _model_record(item, shift=None)
        case Kernel():
            record = kernel_record(item)
        case Marginal():
            record = _distribution_record(item._variable)
        case Prediction():
            record = _prediction_record(item)
        case Average():
            record = {"info": item.info._asdict(), "distribution": _distribution_record(item._variable)}
        case Summary():
            record = {"text": str(item), "html": item._html, "table": optional(_Table._asdict, item._table)}
        case LeaveOneOut():
            record = item._asdict() | {"rmse": item._rmse, "discrete": item._is_discrete}
        case _:
            record = item._asdict()  # type: ignore[attr-defined]
    return jax.tree.map(_without_jax, record, is_leaf=lambda part: callable(part) or type(part) in KINDS)


def _without_jax(leaf: object) -> object:
    """Return a JAX array as NumPy's, which is still float64 when it is read with jax_enable_x64 off."""
    if isinstance(leaf, Partial):
        return jax.tree.map(_without_jax, leaf)
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and not has_tracer(leaf) else leaf


def from_record(kind: str, record: Record) -> object:
    """Return the object that a record of this kind holds."""
    match kind:
        case "posterior":
            return posterior_from(record)
        case "model":
            return _model(record)
        case "kernel":
            return _kernel(record)
        case "marginal":
            return Marginal(_variable=_variable(record))
        case "prediction":
            return _prediction(record)
        case "average":
            return Average(info=Info(**record["info"]), _variable=_variable(record["distribution"]))
        case "summary":
            summary = Summary(record["text"])
            summary._html = record["html"]
            summary._table = optional(lambda table: _Table(**table), record["table"])
            return summary
        case "leave-one-out":
            scores = LeaveOneOut(**{name: record[name] for name in ("mean", "cdf", "log_density", "info")})
            scores._rmse = record["rmse"]
            scores._is_discrete = record.get("discrete")
            return scores
    classes = {name: cls for cls, name in KINDS.items()}
    return classes[kind](**record)


def implied_shapes(posterior: Posterior) -> dict[str, tuple[int, ...]]:
    """Return the shapes that a posterior's parameters must have, and raise if its model's options are not valid."""
    model = posterior.model
    choose("trend", model.trend, trends.TRENDS)
    choose("family", model.family, options.FAMILIES)
    if model.transform is not None:
        choose("transform", model.transform, options.TRANSFORMS)
    read_kernel(model.kernel)
    space = space_of(model, posterior._response)
    return {
        **{name: space.shape_of(rows) for name, rows in space.table.items()},
        "coefficients": (len(model.coefficient_names),),
        "kernel_probabilities": (len(kernels_of(model)),),
        "u": (space.size,),
    }


# Posteriors


def _posterior_record(posterior: Posterior) -> Record:
    solution, warp = posterior._solution, posterior._solution.warp
    return {
        **_inputs_record(posterior.model, posterior._response),
        "tol": solution.tol,
        "info": posterior.info._asdict(),
        "approximation_error": posterior.approximation_error,
        "log_evidence": posterior._log_evidence,
        "nodes": posterior.nodes,
        "weights": posterior.weights,
        "marginals": {
            name: _distribution_record(marginal._variable) for name, marginal in posterior._marginals.items()
        },
        "quadrature": _quadrature_record(solution.rules),
        "densities": tuple(map(_density_record, solution.densities)),
        "conditionals": tuple(map(_conditionals_record, solution.interpolated)),
        "warp": (
            {"lower": warp.lower, "upper": warp.upper, "centre": warp.centre, "scale": warp.scale}
            if isinstance(warp, Warp)
            else None
        ),
    }


def posterior_from(record: Record) -> Posterior:
    model, response = _inputs(record)
    return Posterior(
        _marginals={name: Marginal(_variable=_variable(own)) for name, own in record["marginals"].items()},
        model=model,
        _response=response,
        info=Info(**record["info"]),
        approximation_error=record["approximation_error"],
        _log_evidence=record["log_evidence"],
        nodes=record["nodes"],
        weights=record["weights"],
        kernel_probabilities=record["quadrature"]["kernel_probabilities"],
        _solution=Solution(
            tol=record["tol"],
            rules=_quadrature(record["quadrature"]),
            densities=tuple(map(_density, record["densities"])),
            interpolated=tuple(map(_conditionals, record["conditionals"])),
            warp=Unwarped() if record["warp"] is None else Warp(**record["warp"]),
        ),
    )


def _quadrature_record(rules: Rules) -> Record:
    return {
        "kernel_probabilities": rules.shares,
        "rules": tuple(map(_rule_record, rules.by_kernel)),
        "power": optional(_power_record, rules.power),
    } | ({"cavities": tuple(map(_cavities_record, rules.solved))} if rules.solved else {})


def _quadrature(record: Record) -> Rules:
    return Rules(
        shares=record["kernel_probabilities"],
        by_kernel=tuple(map(_rule, record["rules"])),
        power=optional(_power, record["power"]),
        solved=tuple(map(_cavities, record.get("cavities", ()))),
    )


def _cavities_record(solved: Solved) -> Record:
    return {
        "nodes": solved.nodes,
        "powers": solved.powers,
        "means_and_log_variances": solved.cavities,
        "log_residual_sums": solved.log_residual,
    }


def _cavities(record: Record) -> Solved:
    return Solved(record["nodes"], record["powers"], record["means_and_log_variances"], record["log_residual_sums"])


def _rule_record(rule: Rule) -> Record:
    return {
        "nodes": rule.nodes,
        "weights": rule.weights,
        "row_starts": rule.starts,
        "row_count": rule.rows,
        "longest_row": rule.width,
    }


def _rule(record: Record) -> Rule:
    return Rule(
        nodes=record["nodes"],
        weights=record["weights"],
        starts=record["row_starts"],
        rows=record["row_count"],
        width=record["longest_row"],
    )


def _power_record(power: PowerDensity) -> Record:
    return {
        "axis": _axis_record(power.grid.axis),
        "nodes": power.grid.powers.values,
        "log_weights": power.grid.powers.log_weights,
        "log_density": power.log_density,
    }


def _power(record: Record) -> PowerDensity:
    powers = Powers(values=record["nodes"], log_weights=record["log_weights"])
    return PowerDensity(grid=PowerGrid(axis=Axis(**record["axis"]), powers=powers), log_density=record["log_density"])


def _axis_record(axis: Axis) -> Record:
    return {"centre": axis.centre, "scale": axis.scale, "start": axis.start, "step": axis.step, "size": axis.size}


def _density_record(density: Surface | Cloud) -> Record:
    if isinstance(density, Cloud):
        return {"kind": "points", "nodes": density.nodes, "mass": density.mass}
    return {
        "kind": "grid",
        "axes": tuple(map(_axis_record, density.grid.axes)),
        "origin": density.grid.origin,
        "rotation": density.grid.rotation,
        "offset": density.grid.offset,
        "mass": density.mass,
    }


def _density(record: Record) -> Surface | Cloud:
    if record["kind"] == "points":
        return Cloud(nodes=record["nodes"], mass=record["mass"])
    axes = tuple(Axis(**axis) for axis in record["axes"])
    grid = Grid(axes=axes, origin=record["origin"], rotation=record["rotation"], offset=record["offset"])
    return Surface(grid=grid, mass=record["mass"])


class Polynomial(NamedTuple):
    """A polynomial in Newton's form on a box, which earlier releases kept in an emulator's place."""

    lower: Float[Array, " d"]  # negative
    upper: Float[Array, " d"]
    knots: Float[Array, " knots"]
    degrees: Int[Array, "terms d"]
    coefficients: Float[Array, "terms channels"]

    def at(self, points: Float[Array, "*points d"]) -> Float[Array, "*points channels"]:
        # The box is the image of the cube [-1, 1]^d under an exponential that keeps zero in place.
        rate = xp.log(-self.upper / self.lower)
        rate = xp.where(xp.abs(rate) < 1e-9, 1e-9, rate)  # at zero the formula is 0 / 0
        cube = xp.log1p(xp.clip(points, self.lower, self.upper) / self.upper * xp.expm1(rate)) / rate
        factors = xp.concatenate([xp.ones_like(cube)[..., None], cube[..., None] - self.knots], axis=-1)
        basis = pick(xp.cumprod(factors, axis=-1), (..., np.arange(len(rate)), self.degrees))
        return basis.prod(axis=-1) @ self.coefficients


def _conditionals_record(conditionals: Interpolated) -> Record:
    own = conditionals.interpolant
    if isinstance(own, emulation.Emulator):
        interpolant = {
            "kind": "emulator",
            "centre": own.kernel.centre,
            "widths": own.kernel.widths,
            "length": own.kernel.length,
            "points": own.points,
            "coefficients": own.coefficients,
            "level": own.level,
        }
    else:
        interpolant = {"kind": "polynomial", **own._asdict()}
    return {
        "origin": conditionals.chart.origin,
        "rotation": conditionals.chart.rotation,
        "interpolant": interpolant,
        "powers": conditionals.powers,
        "regressors": conditionals.regressors,
        "roots": conditionals.roots,
    }


def _conditionals(record: Record) -> Interpolated:
    own = record["interpolant"]
    interpolant: emulation.Emulator | Polynomial
    if own["kind"] == "emulator":
        interpolant = emulation.Emulator(
            kernel=emulation.EmulatorKernel(centre=own["centre"], widths=own["widths"], length=own["length"]),
            points=own["points"],
            coefficients=own["coefficients"],
            level=own["level"],
        )
    else:
        interpolant = Polynomial(**{name: own[name] for name in Polynomial._fields})
    return Interpolated(
        chart=Chart(origin=record["origin"], rotation=record["rotation"]),
        interpolant=interpolant,  # type: ignore[arg-type]
        powers=record["powers"],
        regressors=record["regressors"],
        roots=record["roots"],
    )


# Models

_AS_GIVEN = (  # the arguments of `Model` that it keeps under their own names
    "sites",
    "covariates",
    "trend",
    "per_axis",
    "geographic",
    "anisotropic",
    "transform",
    "noise_ratio",
    "noise_std",
    "nugget",
    "neighbours",
    "max_sites",
    "prior",
    "family",
    "exposure",
    "trials",
)


def _inputs_record(model: Model, response: Response) -> Record:
    """Return the part that the records of a posterior and of a prediction share."""
    return {"model": _model_record(model, response.shift), "y": response.y, "censored": response.sides}


def _inputs(record: Record) -> tuple[Model, Response]:
    model, y, sides, shift = _model(record["model"]), record["y"], record["censored"], record["model"]["shift"]
    if y.ndim != 1:  # a batch was traced, and has no error unit of its own
        return model, Response(y=y, sides=sides, shift=shift, error_unit=None)
    return model, response_for(model, y, sides, shift)


def _model_record(model: Model, shift: Array | None) -> Record:
    return {
        **{name: getattr(model, name) for name in _AS_GIVEN},
        "kernel": kernel_record(model.kernel),
        "shift": shift,
        "label_columns": model._label_columns,
        "neighbour_sets": optional(_neighbour_sets_record, model._pattern),
        "site_columns": _columns_record(model._labels.sites),
        "covariate_columns": _columns_record(model._labels.covariates),
        "crs": optional(
            lambda crs: {"wkt": crs.wkt, "unit": crs.unit, "geographic": crs.geographic}, model._labels.crs
        ),
        "noise_unit": model._labels.noise_unit,
        "index": model._index,
    }


def _model(record: Record) -> Model:
    labels = Labels(
        sites=_columns(record["site_columns"]),
        covariates=_columns(record["covariate_columns"]),
        crs=optional(lambda crs: Crs(**crs), record["crs"]),
        noise_unit=record["noise_unit"],
    )
    return unchecked_model(
        {
            **{name: record[name] for name in _AS_GIVEN},
            "kernel": _kernel(record["kernel"]),
            "_label_columns": record["label_columns"],
            "_pattern": optional(_neighbour_sets, record["neighbour_sets"]),
            "_labels": labels,
            "_index": record["index"],
        }
    )


def kernel_record(kernel: Kernels) -> Record:
    """Return the record of a model's `kernel`. A name or a function stands for itself."""
    match kernel:
        case tuple() | list():
            return tuple(map(kernel_record, kernel))
        case Combination():
            return {"sum" if kernel.shape == "+" else "product": kernel_record(kernel.parts)}
        case Kernel():
            return {name: getattr(kernel, name) for name in ("shape", "columns", "ard", "anisotropic", "period")}
    return kernel


def _kernel(record: Record) -> Record:
    """Return a model's `kernel`, or a part of it."""
    match record:
        case tuple():
            return tuple(map(_kernel, record))
        case {"sum": parts}:
            return Combination(shape="+", parts=_kernel(parts))
        case {"product": parts}:
            return Combination(shape="*", parts=_kernel(parts))
        case dict():
            return Kernel(**record)
    return record


def _neighbour_sets_record(pattern: Pattern) -> Record:
    return {
        "place_of_row": pattern.place,
        "first_row": pattern.first,
        "nearest_place": pattern.nearest,
        "blocks": pattern.blocks,
        "wider_blocks": pattern.wider,
        "chosen_at": pattern.guide,
        "knots": pattern.knots,
        "groups": pattern.groups,
    }


def _neighbour_sets(record: Record) -> Pattern:
    return Pattern(
        place=record["place_of_row"],
        first=record["first_row"],
        nearest=record["nearest_place"],
        blocks=record["blocks"],
        wider=record["wider_blocks"],
        guide=record["chosen_at"],
        knots=record.get("knots"),
        groups=record.get("groups"),
    )


def _columns_record(schema: Schema) -> Record:
    return {"names": schema.names, "encodings": tuple(map(_encoding_record, schema.encodings)), "units": schema.units}


def _columns(record: Record) -> Schema:
    return Schema(names=record["names"], encodings=tuple(map(_encoding, record["encodings"])), units=record["units"])


def _encoding_record(encoding: Days | Levels | Codes | None) -> Record:
    match encoding:
        case Days():
            return {"kind": "days", "times": encoding.kind, "origin": encoding.origin}
        case Levels():
            return {"kind": "indicators", "levels": encoding.levels, "has_reference": encoding.has_reference}
        case Codes():
            return {"kind": "codes", "levels": encoding.levels}
    return None


def _encoding(record: Record) -> Days | Levels | Codes | None:
    match record:
        case None:
            return None
        case {"kind": "days"}:
            return Days(kind=record["times"], origin=record["origin"])
        case {"kind": "indicators"}:
            return Levels(levels=record["levels"], has_reference=record["has_reference"])
        case {"kind": "codes"}:
            return Codes(levels=record["levels"])
    raise ValueError(f"no encoding is of the kind {record['kind']!r}")


# Distributions


def _known_record(known: Known) -> Record:
    return {"where": known.exact, "value": known.value} | ({} if known.side is None else {"side": known.side})


def _distribution_record(variable: Variable) -> Record:
    if isinstance(law := variable.law, Sampled):
        return {"quantiles": law.knots, "mean": law.mean, "std": law.std, "cut": law.cut}
    known = optional(_known_record, variable.known)
    record = {"law": _law_record(variable.law), "link": _link_record(variable.link), "known": known}
    return record | ({"effort": variable.effort} if isinstance(variable, Count) else {})


def _variable(record: Record) -> Variable:
    if "quantiles" in record:
        return Sampled(
            knots=record["quantiles"], mean=record["mean"], std=record["std"], cut=record["cut"]
        ).as_variable()
    if "effort" in record:
        return Count(law=_law(record["law"]), link=_link(record["link"]), effort=record["effort"])
    known = optional(lambda own: Known(exact=own["where"], value=own["value"], side=own.get("side")), record["known"])
    return Variable(law=_law(record["law"]), link=_link(record["link"]), known=known)


_FAMILIES = {"normal": Normal, "student t": StudentT, "log inverse chi-squared": LogInverseChiSquared}


def _law_record(law: Law) -> Record:
    match law:
        case Table():
            return {
                "kind": "spline",
                "axis": _axis_record(law.axis),
                "cdf": law.spline.values,
                "slopes": law.spline.slopes,
                "width": law.width,
            }
        case Mixture():
            return {
                "kind": "mixture",
                "family": next(name for name, cls in _FAMILIES.items() if type(law.family) is cls),
                "degrees_of_freedom": getattr(law.family, "freedom", None),
                "weights": law.weights,
                "location": law.location,
                "scale": law.scale,
            }
        case Blend():
            return {"kind": "average", "weights": law.shares, "parts": tuple(map(_law_record, law.parts))}
        case PowerSum():
            return {
                "kind": "box-cox",
                "by_power": _law_record(law.by_power),
                "powers": law.powers,
                "origin": law.origin,
                "centre": law.centre,
            }
    raise TypeError(f"The format has no record for {type(law).__name__}.")


def _law(record: Record) -> Law:
    match record["kind"]:
        case "spline":
            spline = Spline(values=record["cdf"], slopes=record["slopes"])
            return Table(axis=Axis(**record["axis"]), spline=spline, width=record["width"])
        case "mixture":
            cls, freedom = _FAMILIES[record["family"]], record["degrees_of_freedom"]
            family = cls() if freedom is None else cls(freedom=freedom)
            return Mixture(weights=record["weights"], location=record["location"], scale=record["scale"], family=family)
        case "average":
            return Blend(shares=record["weights"], parts=tuple(map(_law, record["parts"])))
        case "box-cox":
            by_power = _law(record["by_power"])
            return PowerSum(
                by_power=by_power, powers=record["powers"], origin=record["origin"], centre=record["centre"]
            )
    raise ValueError(f"no law is of the kind {record['kind']!r}")


def _link_record(link: Link) -> Record:
    match link:
        case Line():
            return {"kind": "identity", "lower": link.lower, "upper": link.upper}
        case Logarithm(shift=None):
            return {"kind": "log"}
        case Logit():
            return {"kind": "logit"}
        case Logarithm():
            return {"kind": "shifted log", "shift": link.shift, "centre": link.centre}
    raise TypeError(f"The format has no record for {type(link).__name__}.")


def _link(record: Record) -> Link:
    match record["kind"]:
        case "identity":
            return Line(lower=record["lower"], upper=record["upper"])
        case "log":
            return Logarithm()
        case "logit":
            return Logit()
        case "shifted log":
            return Logarithm(shift=record["shift"], centre=record["centre"])
    raise ValueError(f"no link is of the kind {record['kind']!r}")


# Predictions


def _prediction_record(prediction: Prediction) -> Record:
    record = _request_record(Request(prediction._source, prediction._new, prediction._noise, prediction._earlier))
    if isinstance(prediction._source, FromPosterior):
        whole = prediction._for_averages
        record["given"]["quadrature_for_averages"] = optional(lambda own: _quadrature_record(own.rules), whole)
    return record | {
        "info": prediction.info._asdict(),
        "distribution": optional(_distribution_record, prediction._stored),
        "layout": _layout_record(prediction._layout),
    }


def _prediction(record: Record) -> Prediction:
    source, new, noise, earlier = _request(record)
    whole = optional(_quadrature, record["given"].get("quadrature_for_averages"))
    return Prediction(
        info=Info(**record["info"]),
        _source=source,
        _for_averages=dataclasses.replace(source, rules=whole) if whole and isinstance(source, FromPosterior) else None,
        _new=new,
        _noise=noise,
        _earlier=earlier,
        _stored=optional(_variable, record["distribution"]),
        _layout=_layout(record["layout"]),
    )


def _request_record(request: Request) -> Record:
    source, new, noise, earlier = request
    given: Record
    if isinstance(source, FromParams):
        given = {"params": source.truth._asdict(), "integrated": source.integrated}
    else:
        given = {"quadrature": _quadrature_record(source.rules), "power_nodes": source.powers}
    if_any = {
        "effort": new.effort,
        "term": source.term,
        "uncertain": optional(
            lambda own: {"step": own.step, "quantiles": own.quantiles, "cdf": own.cdf}, new.uncertain
        ),
        "earlier": optional(_request_record, earlier),
    }
    return {
        **_inputs_record(source.model, source.response),
        "given": given,
        "sites": new.sites,
        "covariates": new.covariates,
        "noise_std": new.errors,
        "noise": noise,
        **{key: value for key, value in if_any.items() if value is not None},
    }


def _request(record: Record) -> Request:
    (model, response), given, term = _inputs(record), record["given"], record.get("term")
    source: FromParams | FromPosterior
    if "params" in given:
        truth = Params(**given["params"])
        source = FromParams(model=model, response=response, truth=truth, integrated=given["integrated"], term=term)
    else:
        rules = _quadrature(given["quadrature"])
        source = FromPosterior(model=model, response=response, rules=rules, powers=given["power_nodes"], term=term)
    new = NewSites(
        sites=record["sites"],
        covariates=record["covariates"],
        errors=record["noise_std"],
        effort=record.get("effort"),
        uncertain=optional(lambda own: Uncertain(**own), record.get("uncertain")),
    )
    return Request(source, new, record["noise"], optional(_request, record.get("earlier")))


def _layout_record(layout: Layout) -> Record:
    record = {"shape": layout.shape, "present": layout.present}
    match layout.arrangement:
        case Geometries() as points:
            return record | {"kind": "points", "geometry": points.geometry}
        case Cells() as cells:
            return record | {"kind": "grid", "template": cells.template, "crs": cells.crs, "axes": cells.axes}
    return record | {"kind": "rows", "index": layout.arrangement.index}


def _layout(record: Record) -> Layout:
    arrangement: Geometries | Cells | Rows
    match record["kind"]:
        case "points":
            arrangement = Geometries(geometry=record["geometry"])
        case "grid":
            arrangement = Cells(template=record["template"], crs=record["crs"], axes=record["axes"])
        case _:
            arrangement = Rows(index=record["index"])
    return Layout(shape=record["shape"], present=record["present"], arrangement=arrangement)
