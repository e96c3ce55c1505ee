"""Earlier formats as today's records, by pure functions of dictionaries and arrays.

Version 1 had a record for each class, named by its "type". Version 0 is the pickles of commit 860552c, whose
attributes arrive here as dictionaries. This module imports nothing of the package, and repeats the formulas of
those releases, so that no later change can reach what they stored. Leading axes are those of a batch from `vmap`.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

VERSION = 2
_WHOLE_LINE = {"kind": "identity", "lower": None, "upper": None}

# A dictionary or a tuple of records, or None, a number, a string, an array or a user's function. docs/storage.md says
# which keys each has.
Record: TypeAlias = Any

T = TypeVar("T")


def optional(convert: Callable[[Record], T], value: Record) -> T | None:
    return None if value is None else convert(value)


def _pick(old: Record, *keys: str, **renamed: str) -> Record:
    """Return the entries that keep their `keys`, and those that are `renamed` as new="old"."""
    return {key: old[key] for key in keys} | {key: old[old_key] for key, old_key in renamed.items()}


# Version 1. A field that is read by `get` came after its first release.

_PARAMS = ("length", "noise_ratio", "variance", "coefficients")
_FURTHER_PARAMS = ("kernel", "power", "centre", "shift", "angle")
TUPLE_FIELDS = {
    "coverage": ("coverage", "standard_error", "not_converged"),
    "derivatives": ("value", "gradient", "hessian"),
    "info": ("error", "converged", "evaluations", "cause"),
    "leave-one-out": ("mean", "cdf", "log_density", "info"),
    "maximum likelihood": ("params", "steps", "converged"),
    "mode": ("u", "hessian", "steps", "converged"),
    "params": _PARAMS,
    "wide params": (*_PARAMS, *_FURTHER_PARAMS),
    "sum params": (*_PARAMS, "share", *_FURTHER_PARAMS),
}


def from_version_1(old: Record) -> tuple[str, Record]:
    """Return the kind of a record of version 1, and the record as it is today."""
    old = _tidied(old)
    match old["type"]:
        case "posterior":
            return "posterior", _posterior(old)
        case "model":
            return "model", _model(old)
        case "kernel" | "combination":
            return "kernel", _kernel(old)
        case "marginal":
            return "marginal", _distribution(old["variable"])
        case "prediction":
            return "prediction", _prediction(old)
        case "average":
            return "average", {"info": _untyped(old["info"]), "distribution": _distribution(old["variable"])}
    raise ValueError(f"no record is of the type {old['type']!r}")


def from_fields(name: str, fields: list[object]) -> tuple[str, Record]:
    """Return the kind and the record of a result that versions 0 and 1 held as a tuple."""
    record = dict(zip(TUPLE_FIELDS[name], fields, strict=True))
    if name == "leave-one-out":
        record["rmse"] = None
    return "params" if name.endswith("params") else name, record


def estimator_state(old: dict[str, object]) -> dict[str, object]:
    """Return an estimator's attributes. An option that it lacks takes the value that gives the model that it had."""
    later_options = {
        "y_transform": old.get("transform"),
        "noise_ratio": None,
        "noise_std": None,
        "neighbours": None,
        "anisotropic": False,
        "nugget": False,
        "prior": None,
    }
    return later_options | {name: value for name, value in old.items() if name != "transform"}


def _tidied(old: Record) -> Record:
    if isinstance(old, dict):
        return {key: _tidied(part) for key, part in old.items()}
    if type(old) in (list, tuple):
        return tuple(map(_tidied, old))
    if isinstance(old, np.ndarray) and old.dtype.kind == "U":  # as commit fe5a964 stored a NumPy string
        return old.item()
    return old


def _untyped(old: Record) -> Record:
    return {key: part for key, part in old.items() if key != "type"}


def _posterior(old: Record) -> Record:
    solution, warp = old["solution"], old["solution"].get("warp", {"type": "unwarped"})
    marginals = {name: old.get(name) for name in (*_PARAMS, "power", "angle", "share")}
    return {
        **_model_and_data(old),
        **_pick(old, "approximation_error", "nodes", "weights"),
        "tol": solution["tol"],
        "info": _untyped(old["info"]),
        "log_evidence": old.get("log_evidence"),
        "marginals": {name: _distribution(own["variable"]) for name, own in marginals.items() if own is not None},
        "quadrature": _quadrature(solution["rules"]),
        "densities": tuple(map(_density, solution["densities"])),
        "conditionals": tuple(map(_conditionals, solution.get("interpolated", ()))),
        "warp": _untyped(warp) if warp["type"] == "warp" else None,
    }


def _model_and_data(old: Record) -> Record:
    model, y, censored = _model(old["model"]), old["y"], old["model"].get("censored")
    if model["transform"] == "box_cox" and not old["model"].get("shift_skips_tiny"):
        model["shift"] = old_shift(y, censored)
    return {"model": model, "y": y, "censored": censored}


def old_shift(y: Record, censored: Record) -> np.ndarray:
    """Return the Box-Cox shift of commit fe5a964: half the least positive value if there are zeros, and else zero."""
    measured = np.asarray(y) if censored is None else np.where(censored == 0, y, np.inf)
    least = np.where(measured > 0, measured, np.inf).min(axis=-1)
    return np.where((measured == 0).any(axis=-1), least / 2, 0.0)


def _model(old: Record) -> Record:
    labels, per_axis, kernel = old["labels"], old["per_axis"], _kernel(old["kernel"])
    marked = label_columns(kernel, labels["sites"]["names"], old["sites"].shape[-1])
    return {
        **_pick(old, "sites", "covariates", "trend"),
        **{key: old.get(key) for key in ("transform", "noise_ratio", "noise_std", "exposure", "trials", "index")},
        **{key: bool(old.get(key)) for key in ("geographic", "anisotropic", "nugget")},
        "kernel": kernel,
        "label_columns": marked if old.get("same_marks_labels") else (),
        "per_axis": per_axis if isinstance(per_axis, tuple) else bool(per_axis),
        "family": old.get("family", "gaussian"),
        "prior": _untyped(old["prior"]) if isinstance(old.get("prior"), dict) else old.get("prior"),
        "max_sites": int(old["max_sites"]),
        "neighbours": optional(int, old.get("neighbours")),
        "neighbour_sets": optional(_neighbour_sets, old.get("pattern")),
        "shift": None,
        "site_columns": _columns(labels["sites"]),
        "covariate_columns": _columns(labels["covariates"]),
        "crs": optional(_untyped, labels.get("crs")),
        "noise_unit": labels.get("noise_unit"),
    }


def _kernel(old: Record) -> Record:
    match old:
        case tuple():
            return tuple(map(_kernel, old))
        case {"type": "combination"}:
            return {"sum" if old["operator"] == "+" else "product": _kernel(old["parts"])}
        case {"type": "kernel"}:
            return _untyped(old)
    return old


def label_columns(kernel: Record, names: tuple[str, ...] | None, dimension: int) -> tuple[int, ...]:
    """List the columns of the "same" terms. If another term names no columns, only one that is named alone counts."""
    terms = terms_in(kernel)
    same = [term["columns"] for term in terms if term["shape"] == "same"]
    if not all(term["columns"] for term in terms if term["shape"] != "same"):
        same = [columns for columns in same if len(columns or ()) == 1]
    named = [column for columns in same for column in columns or range(dimension)]
    return tuple(sorted({(names or ()).index(k) if isinstance(k, str) else k % dimension for k in named}))


def terms_in(kernel: Record) -> list[Record]:
    """List the terms in a kernel's record, in the order written. A name or a function is a term of all the columns."""
    match kernel:
        case (tuple() as parts) | {"sum": parts} | {"product": parts}:
            return [term for part in parts for term in terms_in(part)]
        case {"shape": _}:
            return [kernel]
    return [{"shape": kernel, "columns": None}]


def _neighbour_sets(old: Record) -> Record:
    renamed = {"place_of_row": "place", "first_row": "first", "nearest_place": "nearest", "wider_blocks": "wider"}
    return _pick(old, "blocks", **renamed) | {"chosen_at": old.get("guide"), "knots": None, "groups": None}


def _columns(old: Record) -> Record:
    encodings = tuple(optional(_encoding, own) for own in old.get("encodings", ()))
    return {"names": old["names"], "encodings": encodings, "units": old.get("units", ())}


def _encoding(old: Record) -> Record:
    match old["type"]:
        case "days":
            return {"kind": "days", **_pick(old, "origin", times="kind")}
        case "levels":
            return {"kind": "indicators", **_untyped(old)}
        case "ids":
            return {"kind": "codes", "levels": old["ids"]}
    return {"kind": old["type"], **_untyped(old)}


def _quadrature(old: Record) -> Record:
    return {
        "kernel_probabilities": old["shares"],
        "rules": tuple(map(_rule, old["by_kernel"])),
        "power": optional(_power, old["power"]),
    }


def _rule(old: Record) -> Record:
    return _pick(old, "nodes", "weights", row_starts="starts", row_count="rows", longest_row="width")


def _power(old: Record) -> Record:
    rule = _pick(old["grid"]["powers"], "log_weights", nodes="values")
    return rule | {"axis": _untyped(old["grid"]["axis"]), "log_density": old["log_density"]}


def _density(old: Record) -> Record:
    if old["type"] == "cloud":
        return {"kind": "points", **_untyped(old)}
    grid = _untyped(old["grid"])
    return {"kind": "grid", **grid, "axes": tuple(map(_untyped, grid["axes"])), "mass": old["mass"]}


def _conditionals(old: Record) -> Record:
    box, own = old["chart"], old["polynomial"]
    if own["type"] == "emulator":
        in_cube = _untyped(own["kernel"]) | {"points": own["points"]}
        reach = 128.0  # every emulator's box was [-reach, reach]^d, and it was held on [-1, 1]^d
        interpolant = {"kind": "emulator", **_pick(own, "coefficients", "level")}
        interpolant |= {key: reach * part for key, part in in_cube.items()}
    else:
        interpolant = newton_form(box["lower"], box["upper"], own["degrees"], own["surpluses"])
    return {
        **_pick(box, origin="mode", rotation="inverse"),
        **_pick(old, "powers", "regressors"),
        "roots": old.get("roots", 1),
        "interpolant": interpolant,
    }


def newton_form(lower: np.ndarray, upper: np.ndarray, degrees: np.ndarray, surpluses: np.ndarray) -> Record:
    """Return the record of a polynomial on 32 Leja points, whose terms were scaled to be one at their own points."""
    candidates, knots = np.sin(np.pi * np.linspace(-0.5, 0.5, 4097)), np.array([0.0, 1.0, -1.0, 3**-0.5])
    while len(knots) < 32:
        knots = np.append(knots, candidates[np.abs(candidates[:, None] - knots).prod(axis=1).argmax()])
    at_own_knot = np.array([np.prod(knot - knots[:k]) for k, knot in enumerate(knots)])
    return {
        "kind": "polynomial",
        "lower": lower,
        "upper": upper,
        "knots": np.tile(knots[:-1], (*lower.shape[:-1], 1)),
        "degrees": degrees,
        "coefficients": surpluses / at_own_knot[degrees].prod(axis=-1, keepdims=True),
    }


def _distribution(old: Record) -> Record:
    if old["type"] == "sampled":
        cut = old.get("cut")
        return _pick(old, "mean", "std", quantiles="knots") | {"cut": old["knots"][..., -2] if cut is None else cut}
    return {
        "law": _law(old["law"]),
        "link": _link(old["link"], old["law"]),
        "known": _pick(old, "value", where="exact") if old["type"] == "pinned variable" else None,
    }


def _link(old: Record, law: Record) -> Record:
    if old["type"] != "line":
        kinds = {"window": "identity", "logarithm": "log", "logit": "logit", "shifted logarithm": "shifted log"}
        return {"kind": kinds[old["type"]], **_untyped(old)}
    if np.isinf(old["lower"]):
        return _WHOLE_LINE
    return {"kind": "identity", **{end: np.full(law["width"].shape, old[end]) for end in ("lower", "upper")}}


def _law(old: Record) -> Record:
    match old["type"]:
        case "table":
            return _spline(old)
        case "mixture":
            family = {"family": old["family"]["type"], "degrees_of_freedom": old["family"].get("freedom")}
            return {"kind": "mixture", **family, **_pick(old, "weights", "location", "scale")}
        case "blend":
            return {"kind": "average", "weights": old["shares"], "parts": tuple(map(_law, old["parts"]))}
        case "power sum":
            return {"kind": "box-cox", "by_power": _law(old["by_power"]), **_pick(old, "powers", "origin", "centre")}
    raise ValueError(f"no law is of the type {old['type']!r}")


def _spline(old: Record) -> Record:
    spline = _pick(old["spline"], "slopes", cdf="values")
    return {"kind": "spline", "axis": _untyped(old["axis"]), **spline, "width": old["width"]}


def _prediction(old: Record) -> Record:
    source, layout = old["source"], old["layout"]
    if source["type"] == "from parameters":
        params = {"angle": None, "share": None} | _untyped(source["parameters"])
        given = {"params": params, "integrated": source.get("integrated", ())}
    else:
        given = {
            "quadrature": _quadrature(source["rules"]),
            "quadrature_for_averages": optional(lambda own: _quadrature(own["rules"]), old.get("for_averages")),
            "power_nodes": source["powers"],
        }
    kind = {"rows": "rows", "geometries": "points", "cells": "grid"}[layout["arrangement"]["type"]]
    return {
        **_model_and_data(source),
        **_pick(old["new"], "sites", "covariates"),
        "noise_std": old["new"].get("errors"),
        "given": given,
        "info": _untyped(old["info"]),
        "noise": old["noise"],
        "distribution": optional(_distribution, old["stored"]),
        "layout": {"kind": kind, **_pick(layout, "shape", "present"), **_untyped(layout["arrangement"])},
    }


# Version 0. An object is its attributes without their underscores, and its class's name as its "type".


def from_version_0(old: Record) -> tuple[str, Record]:
    """Return the kind of an object of commit 860552c, and its record."""
    match old["type"]:
        case "Posterior":
            return "posterior", _first_posterior(old)
        case "Model":
            return "model", _first_model(old)
        case "Table" | "Mixture":
            return "marginal", _first_marginal(old)
        case "Prediction":
            return "prediction", _first_prediction(old)
    raise ValueError(f"no object is of the class {old['type']!r}")


def summary_record(text: str, attributes: Record) -> Record:
    """Return the record of a summary, which was pickled by its class up to version 1."""
    return {"text": text, "html": attributes["html"], "table": optional(_untyped, attributes.get("table"))}


def _first_model(old: Record) -> Record:
    labels = {"sites": {"names": old.get("site_names")}, "covariates": {"names": old.get("covariate_names")}}
    return _model(old | {"labels": labels})


def _first_marginal(old: Record) -> Record:
    if old["type"] == "Table":
        return {"law": _spline(old), "link": {"kind": "log"}, "known": None}
    families = {"Normal": "normal", "StudentT": "student t", "LogInverseChiSquared": "log inverse chi-squared"}
    batch = old["weights"].shape[:-1]
    # The axis of the components came before the marginal's shape.
    location, scale = (np.moveaxis(old[key], len(batch), -1) for key in ("location", "scale"))
    law = {
        "kind": "mixture",
        "family": families[old["family"]["type"]],
        "degrees_of_freedom": old["family"].get("freedom"),
        "weights": np.expand_dims(old["weights"], tuple(range(len(batch), location.ndim - 1))),
        "location": location,
        "scale": scale,
    }
    link = {"kind": "log"} if old["logarithmic"] else _WHOLE_LINE
    return {"law": law, "link": link, "known": None}


def _first_posterior(old: Record) -> Record:
    unit, density = _extent(old["model"]), old["density"]
    if density["type"] == "Cloud":
        density = {"kind": "points", "nodes": _in_user_units(density["nodes"], unit), "mass": density["mass"]}
    else:
        density = {
            "kind": "grid",
            **_pick(density, "rotation", "mass"),
            "axes": tuple(map(_untyped, density["axes"])),
            "origin": density["origin"] + np.log(unit),
            "offset": density["offset"][..., None],
        }
    return {
        **_pick(old, "y", "tol", "nodes", "weights"),
        "model": _first_model(old["model"]),
        "censored": None,
        "info": _untyped(old["info"]),
        "approximation_error": np.zeros(old["y"].shape[:-1]),
        "log_evidence": None,
        "marginals": {name: _first_marginal(old[name]) for name in _PARAMS},
        "quadrature": _first_quadrature(old["rule"], unit),
        "densities": (density,),
        "conditionals": (),
        "warp": None,
    }


def _extent(model: Record) -> np.ndarray:
    """Return the unit of each length: twice the furthest that a site lies from their mean."""
    points = model["sites"]
    if model["geographic"]:
        longitude, latitude = np.radians(points[..., 0] % 360), np.radians(points[..., 1])
        on_sphere = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
        points = 6371.0088 * np.stack(on_sphere, axis=-1)  # km
    squares = (points - points.mean(axis=-2, keepdims=True)) ** 2
    return 2 * np.sqrt((squares if model["per_axis"] else squares.sum(axis=-1, keepdims=True)).max(axis=-2))


def _in_user_units(nodes: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return nodes + np.concatenate([np.log(unit), np.zeros_like(unit[..., :1])], axis=-1)[..., None, :]


def _first_quadrature(rule: Record, unit: np.ndarray) -> Record:
    return {
        "kernel_probabilities": np.ones((*rule["rows"].shape, 1)),
        "rules": (_rule(rule) | {"nodes": _in_user_units(rule["nodes"], unit)},),
        "power": None,
    }


def _first_prediction(old: Record) -> Record:
    """Return the record of a prediction that held no model, but its sites and its regressors in scaled forms."""
    design, data, targets = old["design"], old["data"], old["targets"]
    sites, new_sites = _sites(design, design["points"]), _sites(design, targets["points"])
    quadrature, y = _first_quadrature(old["rule"], design["frame"]["unit"]), data["scale"][..., None] * data["residual"]
    model = _pick(design, "kernel", "trend", "per_axis", "geographic") | {"sites": sites, "max_sites": old["max_sites"]}
    if old["variance"] is None:
        y = y + (design["basis"] @ data["fitted"][..., None])[..., 0]
        model["covariates"] = _covariates(design, design["basis"], sites.shape[-1])
        new_covariates = _covariates(design, targets["regressors"], sites.shape[-1])
        given = {"quadrature": quadrature, "quadrature_for_averages": None, "power_nodes": 1}
    else:
        # It held the data less their known mean. A covariate that is zero at the sites brings that mean back.
        model |= {"trend": "zero", "covariates": np.zeros_like(y)[..., None]}
        new_covariates = old["base"][..., None]
        values, one = np.exp(quadrature["rules"][0]["nodes"][..., 0, :]), np.ones_like(old["variance"])
        params = {
            "length": values[..., :-1] if design["per_axis"] else values[..., 0],
            "noise_ratio": values[..., -1],
            "variance": old["variance"],
            "coefficients": one[..., None],
            **{"kernel": 0 * one, "power": 0 * one, "centre": one, "shift": 0 * one, "angle": None, "share": None},
        }
        given = {"params": params, "integrated": ()}
    return {
        "model": _first_model(model),
        "y": y,
        "censored": None,
        "given": given,
        "info": _untyped(old["info"]),
        "sites": new_sites,
        "covariates": new_covariates,
        "noise_std": None,
        "noise": old["noise"],
        "distribution": optional(_first_marginal, old["stored"]),
        "layout": {"kind": "rows", "shape": new_sites.shape[-2:-1], "present": None, "index": None},
    }


def _sites(design: Record, points: np.ndarray) -> np.ndarray:
    coordinates = points * design["frame"]["unit"][..., None, :] + design["frame"]["origin"][..., None, :]
    if not design["geographic"]:
        return coordinates
    x, y, z = np.moveaxis(coordinates, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def _covariates(design: Record, regressors: np.ndarray, dimension: int) -> np.ndarray:
    """Return the covariates from regressors in the design's basis, where their columns follow the trend's."""
    trend = {"zero": 0, "constant": 1, "linear": dimension + 1, "quadratic": math.comb(dimension + 2, 2)}
    standardised = (regressors @ design["triangle"])[..., trend[design["trend"]] :]
    spread, centre = (design["standard"][key][..., None, dimension:] for key in ("spread", "centre"))
    return standardised * spread + centre
