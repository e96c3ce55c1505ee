"""The paper's analysis of soil carbon-to-nitrogen ratios: its medians, its table by tolerance and its maps.

python benchmarks/soil.py CSV [FIGURE]

The file has the columns x, y and CN: the ratios after tillage, from Schabenberger and Pierce (2001).
"""

import sys

import common
import matplotlib.pyplot as plt
import pandas as pd
from scipy.optimize import brentq
from sparse_grid import by_tolerance

import bayesgp as bgp

PRINTED = {"length": 62.54, "noise_ratio": 0.44, "variance": 0.24, "intercept": 10.86}  # the paper's medians


def main(path, figure_path="soil.png"):
    data = pd.read_csv(path)
    sites, y = data[["x", "y"]].to_numpy(float), data.CN.to_numpy()
    posterior = bgp.fit(bgp.Model(data[["x", "y"]]), y)
    medians = posterior.summary().to_frame()["median"]
    peers = common.bbai_marginals(common.fit_bbai(sites, None, y))
    rows = [
        (
            name,
            f"{medians[name]:.4g}",
            f"{brentq(lambda x, own=peer: own.cdf(x) - 0.5, printed / 2, 2 * printed):.4g}",
            f"{printed:g}",
        )
        for (name, printed), peer in zip(PRINTED.items(), peers, strict=True)
    ]
    common.table(["Median", "bayesgp", "bbai", "The paper"], rows)
    by_tolerance(sites, None, y)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.5), layout="constrained")
    bgp.plot.mean_map(posterior, ax=left)
    bgp.plot.width_map(posterior, ax=right)
    figure.savefig(figure_path)


if __name__ == "__main__":
    main(*sys.argv[1:])
