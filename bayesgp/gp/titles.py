"""These functions label a model's parameters, for summaries, plots and errors."""

from .correlations import term_titles
from .model import Model, axes_of, correlations_of, labels_of, length_shape, metrics_of, written_kernels


def with_unit(label: str, model: Model, group: int = 0) -> str:
    """Return `label`, followed by the unit of distance within a group of columns, if that is known."""
    labels, columns = labels_of(model), metrics_of(model)[group].columns
    if model.geographic and 0 in columns:
        return f"{label} (km)"
    if labels.crs is not None:
        return f"{label} ({labels.crs.unit})"
    return f"{label} (days)" if all(map(labels.sites.days, columns)) else label


def metric_titles(model: Model) -> list[str]:
    """Name the columns of each metric, and its term if the model was given a `Kernel`."""
    if kernels := written_kernels(model):
        return term_titles(kernels, axes_of(model))
    return [axes_of(model).title(metric.columns) for metric in metrics_of(model)]


def length_labels(model: Model, template: str) -> list[str]:
    """Label each entry of `length`. Where there are several, the `template` takes what tells them apart."""
    if not length_shape(model) and not written_kernels(model):
        return [with_unit("length", model)]
    labels = []
    for group, (metric, title) in enumerate(zip(metrics_of(model), metric_titles(model), strict=True)):
        entries = [title] * metric.reported
        if metric.has_angle:
            entries = [axis if model.anisotropic else f"{title}, {axis}" for axis in ("long axis", "short axis")]
        labels += [with_unit(template.format(entry), model, group) for entry in entries]
    return labels


def angle_labels(model: Model) -> list[str]:
    titles = (title for metric, title in zip(metrics_of(model), metric_titles(model), strict=True) if metric.has_angle)
    return ["angle (degrees)" if model.anisotropic else f"angle[{title}] (degrees)" for title in titles]


def share_labels(model: Model) -> list[str]:
    titles = metric_titles(model)
    return [f"share[{'; '.join(titles[k] for k in addend)}]" for addend in correlations_of(model)[0].addends]


def parameter_owners(model: Model) -> list[str]:
    """Say what each parameter of the correlation is."""
    correlation = correlations_of(model)[0]
    pairs = zip(correlation.metrics, metric_titles(model), strict=True)
    lengths = [f"length[{title}]" for metric, title in pairs for _ in range(metric.lengths)]
    return [*lengths, *["a share of the sum"] * correlation.shares, *["the nugget"] * correlation.nuggets]
