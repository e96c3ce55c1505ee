"""Files and pickles keep every answer, in any process."""

import io
import json
import os
import pickle
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from released import answers, second_answers

import bayesgp as bgp
from bayesgp.storage.objects import to_record

SITES, COVARIATE, Y, NEW_SITES, NEW_COVARIATE = answers.data()
MODEL = bgp.Model(SITES, COVARIATE)
RELEASED = Path(answers.__file__).parent

IN_A_NEW_PROCESS = """
import json, pathlib, pickle, sys
import bayesgp as bgp
from released import answers

def read(path):
    return bgp.load(path) if path.suffix == ".bgp" else pickle.loads(path.read_bytes())

print(json.dumps({path.name: answers.of(path.stem, read(path)) for path in pathlib.Path(sys.argv[1]).iterdir()}))
"""


@pytest.fixture(scope="module")
def posterior():
    return bgp.fit(MODEL, Y)


@pytest.fixture(scope="module")
def stored(posterior, tmp_path_factory):
    """A folder of files and pickles, and the answers of each."""
    folder, cube = tmp_path_factory.mktemp("stored"), answers.data(3)
    items = {
        "posterior-slices": posterior,
        "posterior-sparse_grid": bgp.fit(MODEL, Y, "sparse_grid", 1e-2),
        "posterior-points": bgp.fit(bgp.Model(*cube[:2], per_axis=True), cube[2], tol=5e-2),
        "prediction": bgp.predict(posterior, NEW_SITES, NEW_COVARIATE),
        "marginal": posterior.variance,
        "record": bgp.loo(posterior),
        "estimator": bgp.sklearn.BayesianGPRegressor().fit(SITES, Y),
        "model": jax.tree.map(jnp.asarray, MODEL),
    }
    for name, item in items.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item))
        if isinstance(item, bgp.Posterior):
            bgp.save(folder / f"{name}.bgp", item)
    return folder, {name: answers.of(name, item) for name, item in items.items()}


@pytest.mark.slow
@pytest.mark.parametrize("x64", ["0", "1"])
def test_a_new_process_gives_the_same_answers(stored, x64):
    folder, expected = stored
    command, environment = [sys.executable, "-c", IN_A_NEW_PROCESS, folder], os.environ | {"JAX_ENABLE_X64": x64}
    found = json.loads(subprocess.check_output(command, cwd=RELEASED.parent, env=environment, timeout=600))
    assert len(found) == len(expected) + 3
    for name, values in found.items():
        for key, value in expected[Path(name).stem].items():
            np.testing.assert_allclose(values[key], value, rtol=1e-12, err_msg=f"{name} {key}")


def test_loading_gives_back_every_array(posterior, tmp_path):
    bgp.save(tmp_path / "fit", posterior)
    loaded = bgp.load(str(tmp_path / "fit"))
    assert jax.tree.structure(loaded) == jax.tree.structure(posterior)
    assert all(map(np.array_equal, jax.tree.leaves(loaded), jax.tree.leaves(posterior)))


def test_a_pickle_names_one_function_and_no_class(posterior):
    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    prediction, named = bgp.predict(posterior, NEW_SITES, NEW_COVARIATE), set()
    items = [posterior, MODEL, posterior.length, prediction, prediction.average(), posterior.summary()]
    items += [bgp.Kernel("matern32", 0) + bgp.Kernel("exponential", 1), bgp.Params(1, 2, 3, [4]), bgp.loo(posterior)]
    copies = Watching(io.BytesIO(pickle.dumps(items))).load()
    assert {pair for pair in named if pair[0].startswith("bayesgp")} == {("bayesgp.storage.pickles", "restore")}
    assert list(map(type, copies)) == list(map(type, items))
    assert list(map(repr, copies)) == list(map(repr, items))


def test_a_file_holds_arrays_and_json_and_no_path_of_a_class(posterior, tmp_path):
    bgp.save(tmp_path / "fit", posterior)
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        first, *others = archive.namelist()
        text = archive.read(first).decode()
        assert all(np.load(archive.open(name), allow_pickle=False).dtype.kind in "fib" for name in others)
    assert json.loads(text)["version"] >= 1
    assert "bayesgp." not in text


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["bayesgp.json"] = json.dumps(change(json.loads(members["bayesgp.json"])))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes(255 - byte for byte in content[middle : middle + 64]) + content[middle + 64 :]


SPOILERS = [
    ("truncated", lambda path: path.write_bytes(path.read_bytes()[:-1000])),
    ("truncated", lambda path: path.write_bytes(path.read_bytes()[:10])),
    ("truncated", lambda path: path.write_bytes(b"")),
    ("damaged", lambda path: path.write_bytes(flipped(path.read_bytes()))),
    ("damaged", lambda path: rewritten(path, lambda index: index | {"posterior": {"type": "posterior"}})),
    ("damaged", lambda path: rewritten(path, lambda index: {key: index[key] for key in index if key != "crc"})),
    ("not a bayesgp file", lambda path: path.write_text("x,y\n1,2\n", encoding="utf-8")),
    ("not a bayesgp file", lambda path: np.savez(path, a=np.ones(3))),
    ("pickle", lambda path: path.write_bytes(pickle.dumps([1]))),
    ("newer", lambda path: rewritten(path, lambda index: index | {"version": index["version"] + 1})),
]


@pytest.mark.parametrize(("cause", "spoil"), SPOILERS)
def test_a_bad_file_is_told_apart(posterior, tmp_path, cause, spoil):
    path = tmp_path / "fit.npz"
    bgp.save(path, posterior)
    spoil(path)
    with pytest.raises(ValueError, match=rf"fit\.npz.*{cause}"):
        bgp.load(path)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(posterior, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError("no space left")

    path = tmp_path / "fit"
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "save", fail)
    with pytest.raises(OSError, match="no space"):
        bgp.save(path, posterior)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_a_kernel_of_the_users_own_is_passed_again(tmp_path):
    def cauchy(r):
        return 1 / (1 + r)

    fitted, path = bgp.fit(bgp.Model(SITES, COVARIATE, kernel=cauchy), Y, tol=1e-2), tmp_path / "fit"
    bgp.save(path, fitted)
    assert answers.of("posterior", bgp.load(path, kernel=cauchy)) == answers.of("posterior", fitted)
    with pytest.raises(ValueError, match=r"'cauchy'.*kernel="):
        bgp.load(path)
    with pytest.raises(ValueError, match="other values"):
        bgp.load(path, kernel=lambda r: jnp.exp(-r))


def test_a_kernel_that_the_model_does_not_use_is_refused(posterior, tmp_path):
    bgp.save(tmp_path / "fit", posterior)
    for kernel in (lambda r: jnp.exp(-r), "matern32", bgp.Kernel("exponential", 0)):
        with pytest.raises(ValueError, match="does not use"):
            bgp.load(tmp_path / "fit", kernel=kernel)
    assert bgp.load(tmp_path / "fit", kernel="exponential").model.kernel == "exponential"


def npy(array, shape=None):
    content = io.BytesIO()
    header = np.lib.format.header_data_from_array_1_0(array)
    np.lib.format.write_array_header_1_0(content, header | {"shape": shape or array.shape})
    return content.getvalue() + array.tobytes()


def edited(source, path, field, value):
    """Copy a file, with another value or member for a field of its posterior or its model."""
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    index = json.loads(members["bayesgp.json"])
    record = index["posterior"] if field in index["posterior"] else index["posterior"]["model"]
    if isinstance(value, bytes):
        name = record[field]["array"] if isinstance(record[field], dict) else "new.npy"
        members[name], value = value, record[field] if name in members else {"array": name}
    record[field] = value
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"bayesgp.json": json.dumps(index)}).items():
            archive.writestr(name, content)
    return path


WITHOUT_CHECKSUMS = RELEASED / "fe5a964/plain-neighbours.bgp"


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("y", npy(np.ones(1)), r"y has shape \(1,\)"),
        ("y", npy(np.ones(60), (10**12,)), "header claims"),
        ("y", npy(np.full(60, np.nan)), "finite"),
        ("y", npy(np.ones(60, complex)), "float64"),
        ("y", npy(np.ones(60))[:40], ""),
        ("y", None, ""),
        ("covariates", npy(np.ones((60, 2))), "coefficients has shape"),
        ("covariates", npy(np.ones((60, 2, 1))), "covariates has shape"),
        ("weights", npy(np.ones(3)), "nodes has shape"),
        ("kernel", "cubic", "Unknown kernel"),
        ("kernel", "matern", "kernel_probabilities has shape"),
        ("trend", "linear", "coefficients has shape"),
        ("transform", "box_cox", "power"),
        ("per_axis", True, "length has shape"),
    ],
    ids=lambda value: "member" if isinstance(value, bytes) else None,
)
def test_parts_that_do_not_belong_together_are_refused(tmp_path, field, value, cause):
    with pytest.raises(ValueError, match=f"damaged.*{cause}"):
        bgp.load(edited(WITHOUT_CHECKSUMS, tmp_path / "fit", field, value))


def test_a_model_from_before_the_rule_for_tiny_values_keeps_its_shift(tmp_path):
    y = np.concatenate([[0, 1e-12], np.linspace(2, 5, 22)])
    posterior = bgp.load(edited(RELEASED / "fe5a964/plain-box_cox.bgp", tmp_path / "old", "y", npy(y)))
    bgp.save(tmp_path / "new", posterior)
    prediction = bgp.predict(bgp.load(tmp_path / "new"), *second_answers.inputs("plain", second_answers.NEW))
    assert to_record(prediction)["distribution"]["link"]["shift"] == 5e-13


def test_a_change_that_keeps_every_shape_is_noticed(posterior, tmp_path):
    bgp.save(path := tmp_path / "fit", posterior)
    assert bgp.load(edited(path, tmp_path / "same", "kernel", "exponential")).model.kernel == "exponential"
    for field, value in (("y", npy(Y + 1)), ("kernel", "matern32")):
        with pytest.raises(ValueError, match="changed since it was saved"):
            bgp.load(edited(path, tmp_path / "other", field, value))


def test_a_wrong_byte_in_the_archives_directory_is_refused_or_harmless(posterior, tmp_path):
    bgp.save(path := tmp_path / "fit", posterior)
    content, refusals = path.read_bytes(), 0
    first = content.rindex(b"bayesgp.json") - 46
    for position in [*range(42), *range(first, first + 58), *range(len(content) - 22, len(content))]:
        path.write_bytes(content[:position] + bytes([content[position] ^ 0x8E]) + content[position + 1 :])
        try:
            np.testing.assert_array_equal(bgp.load(path).y, Y)
        except ValueError as error:
            assert str(path) in str(error)
            refusals += 1
    assert refusals > 30


def test_a_batch_of_posteriors_is_kept(posterior, tmp_path):
    bgp.save(tmp_path / "fit", jax.tree.map(lambda leaf: np.stack([leaf, leaf]), posterior))
    np.testing.assert_array_equal(bgp.load(tmp_path / "fit").y, [Y, Y])


def test_numpy_strings_and_scalars_serve_as_options(tmp_path):
    kernel, trend, transform, name = np.array(["matern32", "linear", "log", "depth"])
    options = {"trend": trend, "transform": transform, "per_axis": np.False_, "max_sites": np.int32(99)}
    model = bgp.Model(SITES, pd.Series(np.ravel(COVARIATE), name=name), kernel=kernel, **options)
    bgp.save(tmp_path / "fit", bgp.fit(model, np.exp(Y), np.str_("auto"), np.float32(0.01)))
    for kept in (model, bgp.load(tmp_path / "fit").model, pickle.loads(pickle.dumps(model))):
        assert "kernel='matern32', trend='linear', transform='log'" in repr(kept)
        assert kept.coefficient_names[-1] == "depth"
    assert bgp.Model(SITES, kernel=np.array(["matern32", "spherical"])).kernel == ("matern32", "spherical")


def test_a_numpy_string_that_was_stored_as_an_array_is_read_as_a_string(tmp_path):
    path = edited(WITHOUT_CHECKSUMS, tmp_path / "fit", "kernel", npy(np.array("exponential")))
    assert repr(bgp.load(path).model.kernel) == "'exponential'"


@pytest.mark.skipif(os.name != "posix", reason="it needs pipes, links and modes")
def test_pipes_links_and_modes_are_kept(posterior, tmp_path, monkeypatch):
    pipe, link, private, drafts = tmp_path / "pipe", tmp_path / "link", tmp_path / "private", []
    os.mkfifo(pipe)
    link.symlink_to(pipe)
    for call in (lambda: bgp.save(pipe, posterior), lambda: bgp.save(link, posterior), lambda: bgp.load(pipe)):
        with pytest.raises(ValueError, match="is a pipe"):
            call()
    assert pipe.is_fifo()

    link.unlink()
    link.symlink_to(private)
    private.touch()
    private.chmod(0o640)
    monkeypatch.setattr(os, "fsync", lambda handle: drafts.append(stat.S_IMODE(os.fstat(handle).st_mode)))
    bgp.save(link, posterior)
    assert link.is_symlink() and drafts == [0o600] and stat.S_IMODE(private.stat().st_mode) == 0o640
    np.testing.assert_array_equal(bgp.load(private).y, Y)
