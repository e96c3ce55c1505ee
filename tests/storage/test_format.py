"""The records are those of docs/storage.md, whatever the classes are."""

import ast
import io
import lzma
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import bayesgp as bgp
from bayesgp.storage import migrations, pickles
from bayesgp.storage.objects import from_record, to_record

ROOT = Path(__file__).parents[2]


def pickles_in(pattern):
    """Each pickle in the matching archives, by its release and its name."""
    archives = sorted((ROOT / "tests/released").glob(pattern))
    return {
        f"{path.parent.name}-{name}": content
        for path in archives
        for name, content in pickle.loads(lzma.decompress(path.read_bytes())).items()
    }


class Raw(pickle.Unpickler):
    """Give the record in a pickle, and not its object."""

    def find_class(self, module, name):
        return (lambda _, record: record) if name == "restore" else super().find_class(module, name)


VERSION_1 = {
    name: Raw(io.BytesIO(content)).load()
    for name, content in pickles_in("*/objects.pickle.xz").items()
    if name.split("-")[1] in ("posterior", "prediction", "model", "marginal", "average")
}


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, leaf), other in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        assert leaf is other or np.array_equal(leaf, other), jax.tree_util.keystr(path)


@pytest.mark.parametrize("name", VERSION_1)
def test_todays_classes_write_the_record_that_they_read(name):
    """The migration knows no class, so a writer that drifts from the format fails here."""
    kind, record = migrations.from_version_1(VERSION_1[name])
    assert_same(to_record(from_record(kind, record)), record)


@pytest.mark.parametrize("name", ["plain-box_cox", "plain-neighbours"])
def test_a_batch_migrates_as_its_members_do(name):
    def twice(record):
        return jax.tree.map(lambda leaf: np.stack([leaf, leaf]) if isinstance(leaf, np.ndarray) else leaf, record)

    old = VERSION_1[f"fe5a964-posterior-{name}"]
    assert_same(migrations.from_version_1(twice(old)), twice(migrations.from_version_1(old)))


@pytest.mark.parametrize(("marks_labels", "columns", "regressors"), [(False, (), 4), (True, (2,), 3)])
def test_a_same_column_stays_in_the_trend_or_out_of_it(marks_labels, columns, regressors):
    kind, record = migrations.from_version_1(VERSION_1["5e2f856-model-wells"] | {"same_marks_labels": marks_labels})
    assert record["label_columns"] == columns
    assert len(from_record(kind, record).coefficient_names) == regressors


def test_the_manual_names_every_key_and_kind():
    records = [migrations.from_version_1(old)[1] for old in VERSION_1.values()]
    leaves = jax.tree.leaves_with_path(records, is_leaf=lambda part: part is None)
    keys = {step.key for path, _ in leaves for step in path if hasattr(step, "key")}
    kinds = {leaf for path, leaf in leaves if getattr(path[-1], "key", None) == "kind"}
    manual = (ROOT / "docs/storage.md").read_text(encoding="utf-8")
    assert not (keys | kinds) - set(re.findall(r'`"?([^`"\n]+)"?`', manual))


def test_the_migrations_import_nothing_of_the_package():
    tree = ast.parse(Path(migrations.__file__).read_text(encoding="utf-8"))
    assert not [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level]


def test_no_released_pickle_reaches_an_internal_class():
    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            found = super().find_class(module, name)
            if module.startswith("bayesgp") and found.__module__ != pickles.__name__:
                live.add(found)
            return found

    live = set()
    for content in pickles_in("*/*.pickle.xz").values():
        Watching(io.BytesIO(content)).load()
    assert live - {bgp.coverage.Coverage} == {bgp.sklearn.BayesianGPRegressor}


def test_the_tuples_of_parameters_open_by_the_names_of_their_fields():
    wide = pickles.restore_tuple("wide params", [1, 2, 3, 4, 5, 6, 7, 8, 9])
    assert (wide.coefficients, wide.kernel, wide.power, wide.centre, wide.shift, wide.angle) == (4, 5, 6, 7, 8, 9)
    summed = pickles.restore_tuple("sum params", [1, 2, 3, 4, 0, 5, 6, 7, 8, 9])
    assert (summed.share, summed.kernel, summed.power, summed.centre, summed.shift, summed.angle) == (0, 5, 6, 7, 8, 9)


def test_a_newer_pickle_is_refused():
    with pytest.raises(ValueError, match="newer"):
        pickles.restore(migrations.VERSION + 1, None)
