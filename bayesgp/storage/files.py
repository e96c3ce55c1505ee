"""`save` and `load`: a posterior's record as a ZIP archive of JSON and `.npy` arrays, with every part checked."""

import contextlib
import io
import json
import math
import os
import secrets
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..covariance.shapes import shape_name
from ..gp.kernel import Kernels
from ..gp.prior_reading import LogDensity, as_partial, read_prior
from ..results.posterior import Posterior
from ..runtime.arrays import require_concrete
from ..runtime.boundary import public, require_float64
from ..runtime.memory import require_memory
from .migrations import VERSION, Record, from_version_1, optional, terms_in
from .objects import implied_shapes, kernel_record, posterior_from, to_record

_INDEX = "bayesgp.json"  # the first member, so that even a truncated file shows whose it is
_INDEX_NAME_AT = 30  # in a ZIP archive, the first member's name starts at this byte
_DISTANCES = np.geomspace(1e-3, 1e3, 25)  # at which a user's kernel is recognised
_ROUNDING = 1e-9  # what another machine may change in the values of a user's function


@public
def save(path: str | os.PathLike[str], posterior: Posterior) -> None:
    """Write a posterior to a file of arrays and JSON, which later releases read too.

    The file appears whole or not at all, so `path` cannot be a pipe or a device. A kernel or a prior of your own is
    not stored, so pass it to `load` again.

    It follows a symbolic link. A file that it replaces keeps its mode, and its owner and group where the system allows.
    Until then, only you can read the draft.
    """
    if isinstance(path, Posterior):
        raise ValueError("save takes the path first: save(path, posterior).")
    if not isinstance(posterior, Posterior):
        raise ValueError(f"save takes the result of bayesgp.fit, not {type(posterior).__name__}.")
    require_concrete(posterior, "save needs a concrete posterior. Call it outside jit, vmap and grad.")
    require_float64(posterior, "posterior")
    record = to_record(posterior)
    record["model"] |= {
        "kernel": _map_functions(_kernel_fingerprint, record["model"]["kernel"]),
        "prior": optional(lambda prior: _prior_fingerprint(prior, record["nodes"]), record["model"]["prior"]),
        "index": None,
    }
    _write_atomically(Path(path), lambda file: _write(file, record))


@public
def load(path: str | os.PathLike[str], kernel: Kernels | None = None, *, prior: LogDensity | None = None) -> Posterior:
    """Read a posterior that `save` wrote. Nothing is fitted again, and no code in the file is run.

    Args:
        path: the file.
        kernel: what the model was given as its `kernel`, if that held a function of your own.
        prior: the model's `prior`, if it had one.

    A kernel is checked against its stored values at 25 distances, and a prior against its arrays and its values at 25
    nodes. A truncated, damaged, foreign or newer file raises a `ValueError` that says which. The result is the same
    with `jax_enable_x64` on or off.
    """
    record = _read(Path(path))
    given = () if kernel is None else kernel_record(kernel)
    with _damage_explained(path):
        model = record["model"]
        stored_kernel, stored_prior = model["kernel"], model["prior"]
    model |= {"kernel": _with_functions(stored_kernel, given), "prior": None}
    with _damage_explained(path):
        _check_consistent(posterior_from(record))
    used = _members(model["kernel"]) + _shapes(model["kernel"])
    if unused := [shape for member in _members(given) if member not in used for shape in _shapes(member)]:
        names = " with ".join(map(shape_name, unused))
        raise ValueError(f"The model in {path} does not use the kernel {names} as given.")
    model["prior"] = _same_prior(stored_prior, prior, record["nodes"])
    return posterior_from(record)


# A file cannot hold a user's function, only a fingerprint: enough of its values to know it again.


def _is_function(part: Record) -> bool:
    return callable(part) or (isinstance(part, dict) and "function" in part)


def _map_functions(convert: Callable[[Record], Record], kernel: Record) -> Record:
    """Convert each function in a kernel's record, or its fingerprint, in the order written."""
    return jax.tree.map(lambda leaf: convert(leaf) if _is_function(leaf) else leaf, kernel, is_leaf=_is_function)


def _members(kernel: Record) -> tuple[Record, ...]:
    return kernel if isinstance(kernel, tuple) else (kernel,)


def _shapes(kernel: Record) -> tuple[Record, ...]:
    return tuple(term["shape"] for term in terms_in(kernel))


def _kernel_fingerprint(function: Callable[[jax.Array], jax.Array]) -> Record:
    return {"function": shape_name(function), "values": np.asarray(function(jnp.asarray(_DISTANCES)), float)}


def _with_functions(stored: Record, given: Record) -> Record:
    """Return the `stored` kernel with the `given` functions, which must be those that the model was fitted with."""
    functions = (shape for shape in _shapes(given) if callable(shape))

    def recognise(fingerprint: Record) -> Record:
        if (function := next(functions, None)) is None:
            raise ValueError(
                f"This model was fitted with a kernel of your own, {fingerprint['function']!r}, which a file cannot "
                "hold. Pass it again: load(path, kernel=...)."
            )
        if not np.allclose(_kernel_fingerprint(function)["values"], fingerprint["values"], rtol=0, atol=_ROUNDING):
            raise ValueError(
                f"The kernel {shape_name(function)!r} gives other values than the one that this model was fitted with, "
                f"{fingerprint['function']!r}. Pass that one."
            )
        return function

    return _map_functions(recognise, stored)


def _prior_fingerprint(prior: Partial, nodes: np.ndarray, count: int = 25) -> Record:
    """Return a prior's arrays and its values at `count` nodes. The first member of a batch stands for all."""
    first = (0,) * (nodes.ndim - 2)
    density = read_prior(jax.tree.map(lambda leaf: leaf[first], prior), nodes.shape[-1])
    points = nodes[first][np.linspace(0, nodes.shape[-2] - 1, count).astype(int)]
    return {
        "name": getattr(prior.func, "__name__", "prior"),
        "arrays": tuple(jax.tree.leaves(prior)),
        "values": np.asarray(jax.jit(jax.vmap(density))(points), float),
    }


def _same_prior(stored: Record, given: LogDensity | None, nodes: np.ndarray) -> Partial | None:
    """Return the `given` prior with the `stored` arrays. It must be the one that the model was fitted with."""
    if stored is None:
        if given is not None:
            raise ValueError("This model was fitted with the reference prior, so load takes no prior.")
        return None
    if given is None:
        raise ValueError(
            f"This model was fitted with a prior of your own, {stored['name']!r}, which a file cannot hold. "
            "Pass it again: load(path, prior=...)."
        )
    arrays, structure = jax.tree.flatten(as_partial(given))
    if len(arrays) == len(stored["arrays"]) and all(map(_is_same, arrays, stored["arrays"])):
        prior = jax.tree.unflatten(structure, stored["arrays"])
        if _is_same(_prior_fingerprint(prior, nodes)["values"], stored["values"]):
            return prior
    raise ValueError(
        f"This prior gives other values than the one that the model was fitted with, {stored['name']!r}. Pass that one."
    )


def _is_same(given: np.ndarray, stored: np.ndarray) -> bool:
    """Say whether two arrays agree. What is stored may have the further axes of a batch."""
    fits = given.shape == stored.shape[max(stored.ndim - given.ndim, 0) :]
    return fits and np.allclose(given, stored, _ROUNDING, _ROUNDING, equal_nan=True)


# Writing


def _write(file: BinaryIO, record: Record) -> None:
    members: dict[str, bytes] = {}

    def encode(leaf: Record) -> Record:
        if isinstance(leaf, np.ndarray | np.number | np.bool_):
            name, content = f"{len(members)}.npy", io.BytesIO()
            np.save(content, leaf, allow_pickle=False)
            members[name] = content.getvalue()
            return {"array": name, "crc": zlib.crc32(members[name])}
        if isinstance(leaf, float) and not math.isfinite(leaf):  # JSON has no such number
            return {"number": str(leaf)}
        return leaf

    encoded = jax.tree.map(encode, record)
    index = {"format": "bayesgp", "version": VERSION, "crc": _checksum(encoded), "posterior": encoded}
    with zipfile.ZipFile(file, "w") as archive:
        # A member made by hand carries no date, so the same posterior gives the same bytes.
        archive.writestr(zipfile.ZipInfo(_INDEX), json.dumps(index, indent=1), zipfile.ZIP_DEFLATED)
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)


def _checksum(encoded: Record) -> int:
    return zlib.crc32(json.dumps(encoded, sort_keys=True).encode())


def _status(path: Path) -> os.stat_result | None:
    """Return the status of the plain file at `path`, if there is one. Refuse anything else that is there."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(f"{path} is a folder. Give the path of a file.")
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"{path} is a pipe, a socket or a device. Use a plain file, and copy that.")
    return status


def _write_atomically(path: Path, write: Callable[[BinaryIO], None]) -> None:
    old = _status(path)
    path = path.resolve()  # a link keeps pointing at the file
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    draft = path.with_name(f".bayesgp-{secrets.token_hex(8)}.tmp")
    mode = 0o666 if old is None else 0o600  # the old file may be private
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
                with contextlib.suppress(OSError, AttributeError):  # it may not be allowed, and Windows has no owners
                    os.chown(draft, owner, group)
            draft.chmod(old.st_mode)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


# Reading


@contextlib.contextmanager
def _damage_explained(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report any error as damage, which can raise almost any: in the archive, a header or our own classes."""
    try:
        yield
    except Exception as error:
        cause = error if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{path} is truncated or damaged ({cause}). Copy or save it again.") from error


def _read(path: Path) -> Record:
    """Return the record in a file, in today's version."""
    _status(path)  # opening a pipe could wait for ever
    with open(path, "rb") as file:
        _check_start(path, file.read(_INDEX_NAME_AT + len(_INDEX)), file)
        with _damage_explained(path):
            archive = zipfile.ZipFile(file)
        size = sum(member.file_size for member in archive.infolist())
        require_memory(size / 8, f"Loading {path}", "If it was never so large, it is damaged.")
        with _damage_explained(path):
            index = json.loads(archive.read(_INDEX))
            version = index["version"]
            if index["format"] != "bayesgp" or version < 1:
                raise ValueError("its format is unknown")
            if version <= VERSION:
                # The first files of version 1 have no checksum.
                if (version > 1 or "crc" in index) and index["crc"] != _checksum(index["posterior"]):
                    raise ValueError(f"{_INDEX} has changed since it was saved")
                record = _decode(index["posterior"], archive)
                return from_version_1(record)[1] if version == 1 else record
    raise ValueError(
        f"{path} has format version {version}, which is newer than this bayesgp reads ({VERSION}). Upgrade bayesgp."
    )


def _check_start(path: Path, start: bytes, file: BinaryIO) -> None:
    """Raise unless the file begins as ours do, or is an archive that holds our record."""
    signature, name = start[:4], start[_INDEX_NAME_AT:]
    if not start:
        raise ValueError(f"{path} is empty, or was truncated to nothing.")
    if b"PK\x03\x04".startswith(signature) and _INDEX.encode().startswith(name):
        return
    with _damage_explained(path):
        if zipfile.is_zipfile(file) and _INDEX in zipfile.ZipFile(file).namelist():
            return
    advice = " It looks like a pickle; if you trust it, use pickle.load." if signature[:1] == b"\x80" else ""
    raise ValueError(f"{path} is not a bayesgp file: it is foreign, not written by bayesgp.save.{advice}")


def _decode(encoded: Record, archive: zipfile.ZipFile) -> Record:
    match encoded:
        case list():
            return tuple(_decode(part, archive) for part in encoded)
        case {"array": name}:
            member = archive.getinfo(name)
            if encoded.get("crc", member.CRC) != member.CRC:
                raise ValueError(f"{name} has changed since it was saved")
            return _read_array(archive.read(member), name)
        case {"number": text}:
            return float(text)
        case {"function": name}:
            values = np.asarray(_decode(encoded["values"], archive), float)
            return {"function": name, "values": values.reshape(_DISTANCES.shape)}
        case dict():
            return {key: _decode(part, archive) for key, part in encoded.items()}
    return encoded


def _read_array(content: bytes, name: str) -> np.ndarray:
    """Return the array in a member. NumPy allocates whatever a header claims, so that is checked first."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError(f"{name} does not hold the array of shape {shape} that its header claims")
    return np.load(io.BytesIO(content), allow_pickle=False)


def _check_consistent(posterior: Posterior) -> None:
    """Raise unless the options are valid and the arrays have the shapes that they imply. Old files have no checksum."""
    first = (0,) * np.ndim(posterior.info.error)  # the members of a batch from `vmap` have the same shapes
    posterior = jax.tree.map(lambda leaf: leaf[first], posterior)
    record, implied = to_record(posterior), implied_shapes(posterior)
    model, rules = record["model"], record["quadrature"]["rules"]
    count, _ = model["sites"].shape
    shapes = [
        ("y", posterior.y.shape, (count,)),
        ("covariates", model["covariates"].shape, (count, model["covariates"].shape[-1])),
        *((name, getattr(posterior, name).shape, implied[name]) for name in implied if name != "u"),
        ("the list of rules", (len(rules),), implied["kernel_probabilities"]),
        *(("nodes", rule["nodes"].shape, rule["weights"].shape + implied["u"]) for rule in (record, *rules)),
    ]
    by_row = {name: model[name] for name in ("noise_std", "exposure", "trials")}
    by_row |= {"censored": record["censored"], "neighbour_sets": (model["neighbour_sets"] or {}).get("place_of_row")}
    shapes += [(name, values.shape, (count,)) for name, values in by_row.items() if np.ndim(values)]
    for name, found, expected in shapes:
        if found != expected:
            raise ValueError(f"{name} has shape {found}, where the model needs {expected}")
    if ("power" in record["marginals"]) != (model["transform"] == "box_cox"):
        raise ValueError(f"its power does not go with transform={model['transform']!r}")
    data = (model["sites"], model["covariates"], posterior.y, posterior.weights)
    if posterior.info.converged and not all(part.dtype == float and np.isfinite(part).all() for part in data):
        raise ValueError("its data or weights are not all finite float64 numbers")
