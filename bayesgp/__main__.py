"""`python -m bayesgp`: fit the Meuse zinc data and map the flood plain."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from . import Model, Posterior, datasets, fit, predict


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m bayesgp", description="Fit the Meuse zinc data and map the flood plain."
    )
    parser.add_argument("--plot", metavar="FILE", type=Path, help="save the maps as a figure (needs matplotlib)")
    path = parser.parse_args(arguments).plot
    if path is not None:
        _check_plot(parser, path)

    data, grid = datasets.meuse(log=False), datasets.meuse_grid()
    print(f"Meuse: zinc in ppm at {len(data.sites)} sites, log-normal, exponential kernel, lengths in km.")
    print("Covariate 0 is the square root of the distance to the river.\n", flush=True)
    start = time.perf_counter()
    posterior = fit(Model(data.sites, data.covariates, transform="log"), data.y)
    print(posterior.summary())
    print(f"The fit took {time.perf_counter() - start:.2f} s.\n", flush=True)

    start = time.perf_counter()
    prediction = predict(posterior, grid.sites, grid.covariates)
    mean, lower, upper = np.array([prediction.mean(), *prediction.interval(0.95)])
    width = upper - lower
    print(f"Over {len(mean):,} grid cells the mean runs from {mean.min():,.0f} to {mean.max():,.0f} ppm,")
    print(f"and the 95% interval is {width.min():,.0f} to {width.max():,.0f} ppm wide.")
    print(f"The map took {time.perf_counter() - start:.2f} s.", flush=True)

    if path is not None:
        try:
            _save_figure(posterior, grid, path)
        except OSError as error:
            parser.error(f"cannot write {path}: {error.strerror}")
        print(f"\nSaved the figure as {path}.")


def _check_plot(parser: argparse.ArgumentParser, path: Path) -> None:
    """Refuse, before any work, a figure that cannot be saved."""
    try:
        from . import plot  # noqa: F401
    except ImportError as error:
        parser.error(str(error))
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        parser.error(f"cannot tell the format of {path}. End its name with one of .{', .'.join(formats)}")
    if not path.parent.is_dir():
        parser.error(f"the folder {path.parent} does not exist")


def _save_figure(posterior: Posterior, grid: datasets.Dataset, path: Path) -> None:
    from matplotlib.figure import Figure

    from . import plot

    figure = Figure(figsize=(11, 3.7), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    plot.mean_map(posterior, grid.sites, grid.covariates, ax=left).set_title("Zinc (ppm)")
    plot.width_map(posterior, grid.sites, grid.covariates, ax=middle).set_title("Its uncertainty")
    plot.joint(posterior, ax=right).set(title="Posterior of the covariance", xlabel="length (km)")
    for ax in (left, middle):
        ax.set(xlabel="easting (km)", ylabel="northing (km)")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
