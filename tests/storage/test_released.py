"""What was released keeps working: its programs run, and what it stored opens."""

import json
import lzma
import math
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from released import answers, second_answers, third_answers
from sklearn.base import clone

import bayesgp as bgp
from bayesgp.storage.objects import to_record

FOLDER = Path(__file__).parents[1] / "released"


def stored(x64):
    """For each object's name, its pickle and its answers."""
    pickles = pickle.loads(lzma.decompress((FOLDER / f"860552c/x64_{x64}.pickle.xz").read_bytes()))
    expected = json.loads((FOLDER / f"860552c/x64_{x64}.json").read_text(encoding="utf-8"))
    return {name: (pickles[name], expected[name]) for name in pickles}


STORED = {x64: stored(x64) for x64 in ("on", "off")}


def assert_answers(name, item, expected, questions=answers):
    found = questions.of(name, item)
    assert found.keys() == expected.keys()
    if "log_posterior" in found:  # those releases left out the constant of the log likelihood
        half = (len(item.sites) - len(item.coefficient_names)) / 2
        found["log_posterior"] -= math.lgamma(half) - half * math.log(math.pi)
    for key in expected:
        if key in ("mean", "std", "quantiles") and name.startswith("posterior") and item.model.neighbours:
            # Those releases kriged a site from one cell, where cells are now blended. No cdf may move by tol for that.
            gaps = np.abs(np.subtract(found[key], expected[key])) / expected["std"]
            assert gaps.max() / np.sqrt(2 * np.pi) < to_record(item)["tol"], key
        elif key in ("mean", "std", "quantiles", "cdf", "average") and name.endswith(("censored", "poisson")):
            np.testing.assert_allclose(found[key], expected[key], atol=1e-5, err_msg=key)  # where their EP stopped
        elif isinstance(expected[key], list | float):
            np.testing.assert_allclose(found[key], expected[key], rtol=1e-7, err_msg=key)
        else:  # a corrected answer, which is as accurate as its reference
            assert found[key] == expected[key], key


@pytest.mark.parametrize(
    ("written", "read", "name"),
    [(*pair, name) for pair in (("on", True), ("off", True), ("off", False)) for name in STORED[pair[0]]],
)
def test_released_pickles_give_their_answers(written, read, name):
    content, expected = STORED[written][name]
    with jax.enable_x64(read):
        assert_answers(name, pickle.loads(content), expected)


@pytest.mark.parametrize("name", STORED["on"])
def test_a_released_pickle_of_jax_arrays_is_right_without_x64_or_says_why_not(name):
    content, expected = STORED["on"][name]
    with jax.enable_x64(False):
        if name.startswith("record"):  # plain results, which JAX rounds like any other array
            found = answers.of(name, pickle.loads(content))
            for key in expected:
                np.testing.assert_allclose(found[key], expected[key], rtol=1e-6)
            return
        try:
            assert_answers(name, pickle.loads(content), expected)
        except ValueError as error:
            assert "jax_enable_x64" in str(error)


def test_a_released_posterior_can_be_saved(tmp_path):
    content, expected = STORED["on"]["posterior-spectral"]
    bgp.save(tmp_path / "fit", pickle.loads(content))
    assert_answers("posterior", bgp.load(tmp_path / "fit"), expected)


def test_a_released_pickle_may_be_what_first_imports_the_package():
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).length.median(), 'sklearn' in sys.modules)"
    content, expected = STORED["off"]["posterior-spectral"]
    command = [sys.executable, "-c", program]
    median, has_sklearn = subprocess.check_output(command, input=content, cwd=FOLDER.parents[1], timeout=600).split()
    assert float(median) == pytest.approx(expected["length"][1]) and has_sklearn == b"False"


@pytest.mark.parametrize("path", ["posterior.summary", "distributions.summary"])
def test_a_summary_that_was_pickled_by_its_class_opens(path):
    content = f"cbayesgp.{path}\nSummary\n(Vtext\nt\x81(V_html\nV<table>\ndb.".encode("latin-1")
    summary = pickle.loads(content)
    assert (repr(summary), summary._repr_html_()) == ("text", "<table>")
    with pytest.raises(ValueError, match="text alone"):
        summary.to_frame()


def test_a_summary_that_was_pickled_with_its_table_gives_its_frame():
    table = "cbayesgp.distributions.summary\n_Table\n((Vlength\nl(Vmedian\nl((F2.5\nllt\x81"
    content = f"cbayesgp.distributions.summary\nSummary\n(Vtext\nt\x81(V_html\nV\nV_table\n{table}db."
    assert pickle.loads(content.encode("latin-1")).to_frame().to_dict() == {"median": {"length": 2.5}}


@pytest.mark.parametrize("name", ["version_1/polynomial", "5e2f856/poisson"])
def test_draws_from_a_stored_interpolant_follow_the_stored_marginals(name):
    posterior, count = bgp.load(FOLDER / f"{name}.bgp"), 4000
    draws = posterior.sample(jax.random.key(0), count)
    for parameter in ("variance", "coefficients"):
        quantiles = getattr(posterior, parameter).quantile(answers.LEVELS)
        shares = np.mean(np.asarray(getattr(draws, parameter))[:, None] <= quantiles, axis=0)
        assert np.abs(shares.T - answers.LEVELS).max() < 2 / math.sqrt(count)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", ["slices", "sparse_grid", "points", "polynomial"])
def test_files_of_version_1_give_their_answers(name, x64):
    expected = json.loads((FOLDER / "version_1/answers.json").read_text(encoding="utf-8"))[name]
    with jax.enable_x64(x64):
        assert_answers("posterior", bgp.load(FOLDER / f"version_1/{name}.bgp"), expected)


SECOND = pickle.loads(lzma.decompress((FOLDER / "fe5a964/objects.pickle.xz").read_bytes()))
SECOND_ANSWERS = json.loads((FOLDER / "fe5a964/answers.json").read_text(encoding="utf-8"))
# That release's moments were wrong where a prediction had mass at zero and no shift. These come from its own quantiles,
# by the midpoint rule on 100,000 levels between the cuts.
CORRECTED = {"mean": [0.07641947, 0.19487916, 3.51187957], "std": [0.10373935, 0.18120893, 0.88357929]}
for _name in ("prediction-box_cox", "posterior-plain-box_cox"):
    SECOND_ANSWERS[_name] |= {key: pytest.approx(values, rel=5e-6) for key, values in CORRECTED.items()}


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", SECOND)
def test_the_second_pickles_give_their_answers(name, x64):
    with jax.enable_x64(x64):
        assert_answers(name, pickle.loads(SECOND[name]), SECOND_ANSWERS[name], second_answers)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("fe5a964/*.bgp")), ids=lambda path: path.stem)
def test_files_of_the_second_release_give_their_answers(path):
    name, kernel = f"posterior-{path.stem}", second_answers.cauchy if "own_kernel" in path.stem else None
    assert_answers(name, bgp.load(path, kernel), SECOND_ANSWERS[name], second_answers)


THIRD = pickle.loads(lzma.decompress((FOLDER / "5e2f856/objects.pickle.xz").read_bytes()))
THIRD_ANSWERS = json.loads((FOLDER / "5e2f856/answers.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", [name for name in THIRD if name in THIRD_ANSWERS])
def test_the_third_pickles_give_their_answers(name):
    with jax.enable_x64(False):
        assert_answers(name, pickle.loads(THIRD[name]), THIRD_ANSWERS[name], third_answers)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("5e2f856/*.bgp")), ids=lambda path: path.stem)
def test_files_of_the_third_release_give_their_answers(path):
    name, prior = f"posterior-{path.stem}", third_answers.informed if path.stem == "prior" else None
    assert_answers(name, bgp.load(path, prior=prior), THIRD_ANSWERS[name], third_answers)


@pytest.mark.parametrize("state", ["estimator", "unfitted"])
@pytest.mark.parametrize("kind", ["log", "one_error", "errors_by_row", "errors_to_fit"])
def test_a_released_estimator_refits_the_model_that_it_had(state, kind):
    estimator, sites = pickle.loads(THIRD[f"{state}-{kind}"]), third_answers.SITES
    assert not hasattr(estimator, "transform")
    estimator = clone(estimator) if state == "estimator" else estimator
    y = np.exp(third_answers.Y) if kind == "log" else third_answers.Y
    if kind == "errors_by_row":
        with pytest.raises(ValueError, match=r"fit\(X, y, noise_std="):
            estimator.fit(sites[third_answers.OLD], y)
        estimator.set_params(noise_std=None)
    estimator.fit(sites[third_answers.OLD], y, noise_std=third_answers.ERRORS if kind.startswith("errors") else None)
    assert estimator.posterior_.noise_ratio is None
    cdfs = bgp.predict(estimator.posterior_, sites[third_answers.NEW]).cdf(
        THIRD_ANSWERS[f"estimator-{kind}"]["quantiles"]
    )
    assert np.abs(cdfs.T - third_answers.LEVELS).max() < estimator.tol


def test_an_estimator_from_before_the_nugget_gains_none():
    assert clone(pickle.loads(SECOND["estimator-dates"])).nugget is False
    assert clone(pickle.loads(SECOND["estimator-plain"])).y_transform == "log"
    assert clone(pickle.loads(STORED["off"]["estimator"][0])).y_transform is None


@pytest.mark.slow
@pytest.mark.parametrize("release", ["860552c", "fe5a964", "5e2f856"])
def test_the_released_program_runs(release):
    program = FOLDER / release / "program.py"
    run = subprocess.run([sys.executable, program], capture_output=True, encoding="utf-8", timeout=900)
    assert run.returncode == 0, run.stderr
    assert run.stdout.endswith("ran to the end\n")
