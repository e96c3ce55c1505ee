"""`save` and `load` work with a ZIP archive of one JSON record and the `.npy` arrays that it names."""

import contextlib
import io
import json
import math
import os
import secrets
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import jax
import numpy as np

from ..covariance.shapes import Shape, minus_one, shape_name
from ..gp.kernel import Kernels, expand_kernels, name_of, shapes_in
from ..gp.model import kernels_of
from ..gp.prior_reading import LogDensity
from ..inputs import listing
from ..results.posterior import Posterior
from ..runtime.arrays import require_concrete
from ..runtime.boundary import public, require_float64
from ..runtime.memory import require_memory
from .consistency import check_consistent
from .priors import with_prior, without_prior
from .records import VERSION, Record, from_record, map_leaves, to_record

_FORMAT = "bayesgp"
_INDEX = "bayesgp.json"  # the first member, so that even a truncated file shows whose it is
_INDEX_NAME_AT = 30  # in a ZIP archive, the first member's name starts at this byte
_FINGERPRINT_AT = np.geomspace(1e-3, 1e3, 25)  # values of r at which a user's kernel is recognised
_SAME_KERNEL = 1e-9  # what another machine's rounding may change in it


@public
def save(path: str | os.PathLike[str], posterior: Posterior) -> None:
    """Write a posterior to a file of arrays and JSON, which later releases read too.

    The file appears whole or not at all, so `path` cannot be a pipe or a device. A kernel or a prior of your own is
    not stored, so pass it to `load` again.
    """
    if isinstance(path, Posterior):
        raise ValueError("save takes the path first: save(path, posterior).")
    if not isinstance(posterior, Posterior):
        raise ValueError(f"save takes the result of bayesgp.fit, not {type(posterior).__name__}.")
    require_concrete(posterior, "save needs a concrete posterior. Call it outside jit, vmap and grad.")
    require_float64(posterior, "posterior")
    _write_atomically(Path(path), lambda file: _write(file, to_record(without_prior(posterior))))


def _write(file: BinaryIO, record: Record) -> None:
    members: dict[str, bytes] = {}

    def encode(leaf: Record) -> Record:
        if isinstance(leaf, np.ndarray):
            name, content = f"{len(members)}.npy", io.BytesIO()
            np.save(content, leaf, allow_pickle=False)
            members[name] = content.getvalue()
            return {"array": name, "crc": zlib.crc32(members[name])}
        if callable(leaf):
            return {"function": shape_name(leaf), "values": encode(_fingerprint(leaf))}
        if isinstance(leaf, float) and not math.isfinite(leaf):  # JSON has no such number
            return {"number": str(leaf)}
        return leaf

    encoded = map_leaves(encode, record)
    index = {"format": _FORMAT, "version": VERSION, "crc": _checksum(encoded), "posterior": encoded}
    with zipfile.ZipFile(file, "w") as archive:
        # A member made by hand carries no date, so the same posterior gives the same bytes.
        archive.writestr(zipfile.ZipInfo(_INDEX), json.dumps(index, indent=1), zipfile.ZIP_DEFLATED)
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)


def _checksum(encoded: Record) -> int:
    return zlib.crc32(json.dumps(encoded, sort_keys=True).encode())


def _status(path: Path) -> os.stat_result | None:
    """Look up the plain file at `path`, if there is one. Refuse anything else that is there."""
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


def _fingerprint(kernel: Callable[[jax.Array], jax.Array]) -> np.ndarray:
    return 1 + np.asarray(minus_one(kernel, _FINGERPRINT_AT))


@public
def load(path: str | os.PathLike[str], kernel: Kernels | None = None, *, prior: LogDensity | None = None) -> Posterior:
    """Read a posterior that `save` wrote. Nothing is fitted again, and no code in the file is run.

    Args:
        path: the file.
        kernel: what the model was given as its `kernel`, if that held a function of your own.
        prior: the model's `prior`, if it had one.
    """
    record = _read(Path(path))
    given = () if kernel is None else expand_kernels(kernel)
    functions = [entry for entry in _as_written(kernel) if callable(entry)]
    record = map_leaves(lambda leaf: _own_kernel(leaf, functions) if isinstance(leaf, dict) else leaf, record)
    with _damage_explained(path):
        posterior = from_record(record)
        if not isinstance(posterior, Posterior):
            raise ValueError("it holds no posterior")
        check_consistent(posterior)
    own = kernels_of(posterior.model)
    if unused := [entry for entry in given if entry not in own and entry not in shapes_in(own)]:
        raise ValueError(f"The model in {path} does not use the kernel {listing(map(name_of, unused))}.")
    return with_prior(posterior, prior)


def _as_written(kernel: Kernels | None) -> list[Shape]:
    """List the shapes in the order in which a file holds them."""
    if kernel is None:
        return []
    return shapes_in(tuple(kernel) if isinstance(kernel, Sequence) and not isinstance(kernel, str) else (kernel,))


def _own_kernel(stored: dict[str, object], functions: list[Callable[[jax.Array], jax.Array]]) -> Shape:
    """Take the next of the user's functions, which must be the one that the model was fitted with."""
    if not functions:
        raise ValueError(
            f"This model was fitted with a kernel of your own, {stored['function']!r}, which a file cannot hold. "
            "Pass it again: load(path, kernel=...)."
        )
    function = functions.pop(0)
    if not np.allclose(_fingerprint(function), np.asarray(stored["values"]), rtol=0, atol=_SAME_KERNEL):
        raise ValueError(
            f"The kernel {shape_name(function)!r} gives other values than the one that this model was fitted with, "
            f"{stored['function']!r}. Pass that one."
        )
    return function


@contextlib.contextmanager
def _damage_explained(path: str | os.PathLike[str]) -> Iterator[None]:
    """Damage can raise almost any error, in the archive, its compression, a header or our own classes."""
    try:
        yield
    except Exception as error:
        cause = error if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{path} is truncated or damaged ({cause}). Copy or save it again.") from error


def _read(path: Path) -> Record:
    _status(path)  # opening a pipe could wait for ever
    with open(path, "rb") as file:
        _check_start(path, file.read(_INDEX_NAME_AT + len(_INDEX)), file)
        with _damage_explained(path):
            archive = zipfile.ZipFile(file)
        size = sum(member.file_size for member in archive.infolist())
        require_memory(size / 8, f"Loading {path}", "If it was never so large, it is damaged.")
        with _damage_explained(path):
            index = json.loads(archive.read(_INDEX))
            if index["format"] != _FORMAT or index["version"] < 1:
                raise ValueError("its format is unknown")
            if index["version"] <= VERSION:
                if "crc" in index and index["crc"] != _checksum(index["posterior"]):
                    raise ValueError(f"{_INDEX} has changed since it was saved")
                return map_leaves(lambda leaf: _decode(leaf, archive), index["posterior"])
    raise ValueError(
        f"{path} has format version {index['version']}, which is newer than this bayesgp reads ({VERSION}). Upgrade it."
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


def _decode(leaf: Record, archive: zipfile.ZipFile) -> Record:
    if not isinstance(leaf, dict):
        return leaf
    if "array" in leaf:
        member = archive.getinfo(leaf["array"])
        if leaf.get("crc", member.CRC) != member.CRC:
            raise ValueError(f"{member.filename} has changed since it was saved")
        return _read_array(archive.read(member), member.filename)
    if "number" in leaf:
        return float(leaf["number"])
    values = np.asarray(_decode(leaf["values"], archive), float).reshape(_FINGERPRINT_AT.shape)
    return {"function": leaf["function"], "values": values}


def _read_array(content: bytes, name: str) -> np.ndarray:
    """NumPy allocates whatever a header claims, so compare that with the content first."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError(f"{name} does not hold the array of shape {shape} that its header claims")
    return np.load(io.BytesIO(content), allow_pickle=False)
