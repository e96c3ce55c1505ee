"""Fit and map the Meuse zinc data beside bbai, NumPyro's NUTS and scikit-learn."""

import subprocess
import sys

import common
import numpy as np
from common import table, timed
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import bayesgp as bgp

SITES, COVARIATES, Y = bgp.datasets.meuse()
MAP = bgp.datasets.meuse_grid()
FEW, MORE = 5, 405  # bbai maps this many sites, since all would take minutes

OUR_PROCESS = """
import bayesgp as bgp
sites, covariates, y = bgp.datasets.meuse()
print(bgp.fit(bgp.Model(sites, covariates), y).summary())
"""
BBAI_PROCESS = """
import sys
import numpy as np
from bbai.gp import BayesianGaussianProcessRegression, Power1CovarianceFunction
data = np.loadtxt(sys.stdin)
peer = BayesianGaussianProcessRegression(kernel=Power1CovarianceFunction(), tolerance=1e-4)
peer.fit(data[:, :2], data[:, 4], data[:, 2:4])
marginals = [peer.marginal_length_, peer.marginal_noise_ratio_, peer.marginal_sigma2_signal_]
print([marginal.ppf(0.5) for marginal in marginals + peer.marginal_regressors_])
"""


def our_fit():
    posterior = bgp.fit(bgp.Model(SITES, COVARIATES), Y)
    return posterior, [getattr(posterior, name).median() for name in common.MARGINALS]


def bbai_fit():
    peer = common.fit_bbai(SITES, COVARIATES, Y)
    return peer, [marginal.ppf(0.5) for marginal in common.bbai_marginals(peer)]


def our_map(posterior):
    prediction = bgp.predict(posterior, MAP.sites, MAP.covariates)
    return prediction.mean(), prediction.std(), prediction.interval(0.95)


def bbai_map(peer, count):
    regressors = np.column_stack([np.ones(count), MAP.covariates[:count]])
    mean, distributions = peer.predict(MAP.sites[:count], regressors, with_pdf=True)
    return mean, [[distributions[k].ppf(q) for q in (0.025, 0.975)] for k in range(count)]


def scikit_learn_fit():
    kernel = kernels.ConstantKernel() * kernels.Matern(nu=0.5) + kernels.WhiteKernel()
    residual = Y - np.polyval(np.polyfit(COVARIATES[:, 0], Y, 1), COVARIATES[:, 0])
    return GaussianProcessRegressor(kernel).fit(SITES, residual)


def map_over_plug_in(posterior, plug_in):
    """The time of our map over that of scikit-learn's mean and deviation at its point estimate."""
    theirs = timed(lambda: plug_in.predict(MAP.sites, return_std=True), 11, True)[0]
    return timed(lambda: our_map(posterior), 11, True)[0] / theirs


def new_process(program):
    """The median seconds until a program prints. Waiting for its end would count bbai's slow shutdown."""
    data = "\n".join(" ".join(map(str, row)) for row in np.column_stack([SITES, np.ones(len(Y)), COVARIATES, Y]))
    command, seconds = [sys.executable, "-u", "-c", program], []
    for _ in range(3):
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8") as process:
            process.stdin.write(data)
            process.stdin.close()
            seconds.append(timed(process.stdout.readline)[0])
            process.stdout.read()  # or a program that has more to print would fail
        if process.returncode:
            raise RuntimeError("The timed program failed.")
    return float(np.median(seconds))


def main():
    model = bgp.Model(SITES, COVARIATES)
    quantiles = common.exact_quantiles(model, Y)
    ours, (posterior, _) = timed(our_fit, 21, warm=True)
    theirs, (peer, _) = timed(bbai_fit, 3)
    # bbai's map has a fixed cost and a cost for each site. Only the second is scaled up.
    few, more = (timed(lambda count=count: bbai_map(peer, count))[0] for count in (FEW, MORE))
    their_map = few + (more - few) * (len(MAP.sites) - FEW) / (MORE - FEW)
    rows = [
        ("fit and all medians", ours, theirs),
        ("new process to printed summary", new_process(OUR_PROCESS), new_process(BBAI_PROCESS)),
        ("mean, deviation and 95% interval at 3,103 sites", timed(lambda: our_map(posterior), 11, True)[0], their_map),
    ]
    table(["Task", "bayesgp (s)", "bbai (s)", "Ratio"], [(*row, row[2] / row[1]) for row in rows])

    sampling, draws = timed(lambda: common.nuts(model, Y, np.array([-1.5, -1.0]), 500, 1000))
    cdfs = np.mean(np.exp(draws)[:, None] < quantiles[:, :2], axis=0)
    point, plug_in = timed(scikit_learn_fit, 5, True)
    rows = [
        ("bayesgp", ours, common.cdf_error(posterior, quantiles)),
        ("bbai", theirs, common.bbai_cdf_error(peer, quantiles)),
        ("NumPyro NUTS, 500 + 1,000 draws", sampling, np.abs(cdfs - common.PROBABILITIES[:, None]).max()),
        ("scikit-learn point estimate", point, "no posterior"),
    ]
    table(["Method", "Seconds", "Times ours", "cdf error"], [(name, s, s / ours, error) for name, s, error in rows])
    print(f"Our map takes {map_over_plug_in(posterior, plug_in):.1f} times as long as scikit-learn's plug-in.")


if __name__ == "__main__":
    main()
