"""Advise on values that are laid out on a grid, where one row for each site is needed."""


def is_list_of_grids(values: object) -> bool:
    """Say whether `values` is what `numpy.meshgrid` returns: one array for each coordinate."""
    return isinstance(values, list | tuple) and all(getattr(item, "ndim", 0) >= 2 for item in values)


def ravel_advice(name: str) -> str:
    return f"If it holds values on a grid, flatten it in the order of the sites: np.ravel({name})."


def sparse_grid_advice(name: str) -> str:
    return (
        f"{name} holds arrays of different shapes. If it is a sparse meshgrid, flatten it to one row for each site: "
        f"np.column_stack([axis.ravel() for axis in np.broadcast_arrays(*{name})])."
    )


def grid_advice(values: object, shape: tuple[int, ...], name: str) -> str:
    """Say how to flatten `values`, whose `shape` has three or more dimensions."""
    if_first = f"np.column_stack([np.ravel(axis) for axis in {name}])"
    if_last = f"np.asarray({name}).reshape(-1, {shape[-1]})"
    coordinates = len(shape) - 1  # a grid has one for each of its own dimensions
    if is_list_of_grids(values):
        code = if_first
    elif shape[0] == shape[-1]:
        code = f"{if_first} if its first axis picks the column, or {if_last} if its last does"
    elif coordinates in (shape[0], shape[-1]):
        code = if_first if shape[0] == coordinates else if_last
    else:
        code = if_first if shape[0] < shape[-1] else if_last
    return f"{name} has shape {shape}, but needs one row for each site. If it is a grid, flatten it: {code}."
