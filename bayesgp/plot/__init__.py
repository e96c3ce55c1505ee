"""Plots of posteriors, predictions and model checks. They need matplotlib.

Each function draws on `ax`, or on a new figure if that is None, and returns the axes. Further keywords, such as
`color` and `label` for a line or `cmap` and `vmax` for a map, go to matplotlib.

Under a transform, a mean or an interval can reach three times the largest datum and the largest median. The maps then
end their colours at the larger of those two, and `band` limits its axis. Pass `vmax` or `norm` for another scale.
Dates get a calendar axis, in UTC if they have a zone.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("Plots need matplotlib, which is optional. Install it with: pip install matplotlib") from error

from .parameters import joint, marginal, nodes, variogram
from .predictions import band, calibration, exceedance_map, mean_map, width_map

__all__ = ["band", "calibration", "exceedance_map", "joint", "marginal", "mean_map", "nodes", "variogram", "width_map"]
