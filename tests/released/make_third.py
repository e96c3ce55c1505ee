"""Write the pickles and files of commit 5e2f856, with their answers: `python -m released.make_third`, in `tests`.

Run it once, with that release installed. What it has written is never rewritten.
"""

import json
import lzma
import pickle
from pathlib import Path

import jax
import numpy as np

import bayesgp as bgp
from bayesgp import Kernel
from bayesgp.sklearn import BayesianGPRegressor

from . import third_answers as answers
from .third_answers import ERRORS, NEW, OLD, SITES, Y, sites

FOLDER = Path(__file__).parent / "5e2f856"
# A posterior with several coordinates is large, so it is kept in one form at most. Each leaves a prediction.
FILES = ("log", "wells", "farms", "prior", "censored", "poisson")
PICKLES = ("errors", "log")


def fitted(kind, y=Y, below=None, **options):
    return bgp.fit(bgp.Model(sites(kind, OLD), **options), y, tol=1e-2, below=below)


def posteriors():
    """Most have a fixed noise ratio, which keeps them small."""
    grouped = {"kernel": Kernel("exponential", ("east", "north")) * Kernel("same", "group"), "noise_ratio": 0.1}
    amounts, fixed = np.exp(Y), {"noise_ratio": 0.1}
    return {
        "errors": fitted("errors", noise_std=ERRORS),
        "nugget": fitted("nugget", noise_std=ERRORS, nugget=True),
        "log": fitted("log", amounts, transform="log", **fixed),
        "sum": fitted("sum", kernel=Kernel("matern32", 0) + Kernel("exponential", 1), **fixed),
        "wells": fitted("wells", trend="linear", **grouped),
        "farms": fitted("farms", **grouped),
        "prior": fitted("prior", prior=answers.informed, **fixed),
        "censored": fitted("censored", np.maximum(Y, -0.2), Y < -0.2, noise_std=ERRORS, nugget=True),
        "poisson": fitted("poisson", np.round(4 * amounts), family="poisson", exposure=4.0, **fixed),
        "binomial": fitted("binomial", np.round(12 * amounts / (1 + amounts)), family="binomial", trials=12, **fixed),
    }


def estimators():
    """Each comes with its `y` and the other arguments of its `fit`."""
    return {
        "log": (BayesianGPRegressor(transform="log", noise_ratio=0.1, tol=1e-2), np.exp(Y), {}),
        "one_error": (BayesianGPRegressor(noise_std=0.2, tol=1e-2), Y, {}),
        "errors_by_row": (BayesianGPRegressor(noise_std=ERRORS, tol=1e-2), Y, {}),
        "errors_to_fit": (BayesianGPRegressor(tol=1e-2), Y, {"noise_std": ERRORS}),
    }


def objects(fits):
    key, predictions = jax.random.key(0), {kind: bgp.predict(fit, sites(kind, NEW)) for kind, fit in fits.items()}
    field = bgp.predict(fits["log"], SITES[NEW], noise=False)
    skewed = fitted("plain", np.exp(Y), transform="box_cox", kernel=("exponential", "matern32"))
    at_params = bgp.predict_at(fits["errors"].model, Y, bgp.Params(0.4, None, 1.0, None), SITES[NEW], noise_std=0.1)
    return {
        **{f"posterior-{kind}": fits[kind] for kind in PICKLES},
        **{f"prediction-{kind}": prediction for kind, prediction in predictions.items()},
        **{f"model-{kind}": fits[kind].model for kind in ("errors", "nugget", "sum", "wells", "farms")},
        **{f"estimator-{kind}": one.fit(SITES[OLD], y, **more) for kind, (one, y, more) in estimators().items()},
        "prediction-log-field": field,
        "prediction-errors-at_params": at_params,
        "average-nugget": predictions["nugget"].average(),
        "average-log": field.average(),
        "average-poisson": predictions["poisson"].average(),
        "marginal-share": fits["sum"].share,
        "draws-plain": fits["nugget"].sample(key, 2),
        "draws-wide": skewed.sample(key, 2),
        "draws-sum": fits["sum"].sample(key, 2),
        "loo-log": bgp.loo(fits["log"]),
    }


if __name__ == "__main__":
    fits = posteriors()
    for kind in FILES:
        bgp.save(FOLDER / f"{kind}.bgp", fits[kind])
    made = objects(fits)
    unfitted = {f"unfitted-{kind}": one for kind, (one, _, _) in estimators().items()}
    pickles = {name: pickle.dumps(item) for name, item in (made | unfitted).items()}
    (FOLDER / "objects.pickle.xz").write_bytes(lzma.compress(pickle.dumps(pickles)))
    saved = {f"posterior-{kind}": fits[kind] for kind in FILES}
    expected = {name: answers.of(name, item) for name, item in (made | saved).items()}
    (FOLDER / "answers.json").write_text(json.dumps(expected) + "\n", encoding="utf-8")
