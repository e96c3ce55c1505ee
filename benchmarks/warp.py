"""The coverage of 95% bands under a learned warp: `python benchmarks/warp.py`.

Each data set is a Matérn field along a bent axis. A small monotone network learns the bend twice: on the evidence, with
the length and the noise integrated out, and on the likelihood, with both plugged in.
"""

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax

import bayesgp as bgp

DATA_SETS, SITES, NEW_SITES, UNITS, STEPS = 50, 30, 200, 6, 60
TRUTH = bgp.Params(0.15, 0.05, 1.0, [0.0])
START = {"heights": np.zeros(UNITS), "centres": np.linspace(0, 1, UNITS), "slopes": np.log(np.full(UNITS, 4.0))}


def warp(network, x):
    """A rising function that takes 0 to 0 and 1 to 1, since the length already sets the scale."""

    def rise(x):
        units = jax.nn.sigmoid(jnp.exp(network["slopes"]) * (x[..., None] - network["centres"]))
        return units @ jnp.exp(network["heights"])

    return (rise(x) - rise(np.zeros(()))) / (rise(np.ones(())) - rise(np.zeros(())))


def model_of(network, x):
    return bgp.Model(warp(network, x), kernel="matern52")


def train(objective, start):
    optimiser = optax.adam(0.05)

    def step(state, _):
        updates, moments = optimiser.update(jax.grad(lambda own: -objective(own))(state[0]), state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    return jax.lax.scan(step, (start, optimiser.init(start)), length=STEPS)[0][0]


@jax.jit
def on_the_evidence(x, y):
    return train(lambda network: bgp.fit(model_of(network, x), y, tol=1e-2).log_evidence, START)


@jax.jit
def on_the_likelihood(x, y, u):
    return train(lambda own: bgp.log_likelihood(model_of(own[0], x), y, own[1]), (START, u))[0]


def scores(prediction, y):
    lower, upper = prediction.interval()
    return np.mean((lower < y) & (y < upper)), np.mean(upper - lower), np.mean(np.log(prediction.pdf(y)))


def one_data_set(seed):
    everywhere = np.random.default_rng(seed).random(SITES + NEW_SITES)
    values = np.asarray(bgp.simulate(jax.random.key(seed), bgp.Model(everywhere**3, kernel="matern52"), TRUTH))
    (x, new_x), (y, new_y) = (np.split(part, [SITES]) for part in (everywhere, values))

    network = on_the_evidence(x, y)
    integrated = bgp.predict(bgp.fit(model_of(network, x), y, tol=1e-3), warp(network, new_x))

    first = bgp.maximum_likelihood(model_of(START, x), y).params
    network = on_the_likelihood(x, y, np.log([first.length, np.maximum(first.noise_ratio, 1e-6)]))
    model = model_of(network, x)
    plugged_in = bgp.predict_at(model, y, bgp.maximum_likelihood(model, y).params, warp(network, new_x))
    unwarped = bgp.predict(bgp.fit(bgp.Model(x, kernel="matern52"), y, tol=1e-3), new_x)
    return [scores(prediction, new_y) for prediction in (integrated, plugged_in, unwarped)]


def main():
    found = np.array([one_data_set(seed) for seed in range(DATA_SETS)])
    names = "Learned warp, integrated", "Learned warp, plugged in", "No warp, integrated"
    means, errors = found.mean(axis=0), found[..., 0].std(axis=0, ddof=1) / np.sqrt(DATA_SETS)
    rows = [(name, mean[0], error, *mean[1:]) for name, mean, error in zip(names, means, errors, strict=True)]
    common.table(["Method", "95% coverage", "Its standard error", "Mean width", "Log score"], rows)


if __name__ == "__main__":
    main()
