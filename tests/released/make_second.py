"""Write the pickles and files of commit fe5a964, with their answers: `python -m released.make_second`, in `tests`.

Run it once, with that release installed. What it has written is never rewritten.
"""

import json
import lzma
import pickle
from pathlib import Path

import jax
import numpy as np

import bayesgp as bgp
from bayesgp.sklearn import BayesianGPRegressor

from . import second_answers as answers
from .second_answers import FEW, MANY, NEW, Y, inputs

FOLDER = Path(__file__).parent / "fe5a964"
FILES = ("plain-rotated", "plain-neighbours", "plain-box_cox", "points", "dates", "plain-own_kernel")


def fitted(kind, rows=FEW, y=Y, tol=1e-2, **options):
    return bgp.fit(bgp.Model(*inputs(kind, rows), **options), y[rows], tol=tol)


def posteriors():
    return {
        "plain-rotated": fitted("plain", anisotropic=True, tol=5e-2),
        "plain-neighbours": fitted("plain", MANY, neighbours=4, transform="log", y=np.exp(Y)),
        "plain-box_cox": fitted("plain", y=np.maximum(Y + 1, 0) ** 2, kernel="matern", transform="box_cox"),
        "plain-errors": fitted("plain", noise_std=np.linspace(0.0, 0.3, 24)),
        "plain-interpolating": fitted("plain", noise_ratio=0, kernel="spherical"),
        "plain-own_kernel": fitted("plain", kernel=answers.cauchy, trend="linear"),
        "points": fitted("points"),
        "dates": fitted("dates", per_axis=["east", "day"], noise_ratio=0.05),
        "globe": fitted("globe", geographic=True, noise_ratio=0.05),
    }


def objects(fits):
    key, rotated, skewed = jax.random.key(0), fits["plain-rotated"], fits["plain-box_cox"]
    on_points, draws = bgp.predict(fits["points"], *inputs("points", NEW)), rotated.sample(key, 2)
    grid = bgp.grid(fits["points"].model, spacing=400)
    grid["soil"] = grid.y.copy(data=np.where(grid.y > 331_500, "sand", "clay"))
    sites, heights = inputs("plain", FEW)
    estimator = BayesianGPRegressor(transform="log", tol=1e-2)
    return {f"posterior-{name}": posterior for name, posterior in fits.items()} | {
        "prediction-points": on_points,
        "prediction-grid": bgp.predict(fits["points"], grid),
        "prediction-box_cox": bgp.predict(skewed, *inputs("plain", NEW)),
        "prediction-neighbours": bgp.predict(fits["plain-neighbours"], *inputs("plain", NEW)),
        "prediction-exact": bgp.predict(fits["plain-interpolating"], sites[:2], heights[:2]),
        "prediction-rotated": bgp.predict_at(
            rotated.model, Y[FEW], jax.tree.map(lambda leaf: leaf[0], draws), *inputs("plain", NEW)
        ),
        "average-exact": on_points.average(),
        "average-drawn": bgp.predict(skewed, *inputs("plain", NEW)).average(),
        "marginal-angle": rotated.angle,
        "marginal-power": skewed.power,
        "model-rotated": rotated.model,
        "model-neighbours": bgp.Model(*inputs("plain", MANY), neighbours=4),
        "model-dates": bgp.Model(*inputs("dates", FEW), per_axis=True),
        "estimator-plain": estimator.fit(sites, np.exp(Y[FEW])),
        "estimator-dates": BayesianGPRegressor(noise_std=np.full(24, 0.2)).fit(inputs("dates", FEW)[0], Y[FEW]),
        "record-draws": draws,
        "record-loo": bgp.loo(skewed),
    }


if __name__ == "__main__":
    fits = posteriors()
    for name in FILES:
        bgp.save(FOLDER / f"{name}.bgp", fits[name])
    made = objects(fits)
    pickles = {name: pickle.dumps(item) for name, item in made.items()}
    (FOLDER / "objects.pickle.xz").write_bytes(lzma.compress(pickle.dumps(pickles)))
    expected = {name: answers.of(name, item) for name, item in made.items()}
    (FOLDER / "answers.json").write_text(json.dumps(expected) + "\n", encoding="utf-8")
