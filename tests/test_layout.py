"""The rooms of the package, as docs/layout.md lists them, and its types."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "bayesgp"
MODULES = sorted(PACKAGE.rglob("*.py"))


def floors():
    """Each room's row in the table of docs/layout.md, counted from the top."""
    page = (ROOT / "docs/layout.md").read_text(encoding="utf-8").split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}


def dotted(path):
    return path.relative_to(PACKAGE).with_suffix("").parts


def imports(path):
    """The parts of each name that a module imports from the package."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = dotted(path)[: -node.level] + tuple(node.module.split(".") if node.module else ())
            yield from ((*base, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "bayesgp" not in ast.unparse(node), f"{path} should import relatively"


def test_imports_point_down():
    floor = floors()
    rooms = {dotted(path)[0] for path in MODULES}
    edges = {
        (dotted(path)[0], name[0] if name[0] in rooms else "__init__") for path in MODULES for name in imports(path)
    }
    assert ("results", "gp") in edges
    assert rooms - floor.keys() == {"storage", "plot", "coverage", "datasets", "sklearn", "__init__", "__main__"}
    assert not [(a, b) for a, b in edges if a != b and a in floor and floor[a] >= floor.get(b, -1)]


def test_the_engines_reach_neither_the_model_nor_the_solvers():
    reached = {name[0] for path in MODULES if dotted(path)[0] == "integrate" for name in imports(path)}
    assert reached == {"integrate", "runtime"}


def test_modules_import_each_other_in_no_circle():
    files = {tuple(part for part in dotted(path) if part != "__init__"): path for path in MODULES}
    needs = {key: {name if name in files else name[:-1] for name in imports(path)} for key, path in files.items()}
    while free := {key for key, others in needs.items() if not others & needs.keys() - {key}}:
        needs = {key: others for key, others in needs.items() if key not in free}
    assert not needs


def test_only_the_choice_of_a_solver_looks_inside_one():
    """Expectation propagation and its prior are dense, and name the factor that they need."""
    kinds = ("solvers", "dense"), ("solvers", "nearest")
    for path in MODULES:
        inside = {name[-1] for name in imports(path) if name[:2] in kinds} - {"CholeskyFactor"}
        assert dotted(path)[0] == "solvers" or dotted(path) == ("gp", "choices") or not inside, path


def test_no_module_reads_the_private_names_of_another():
    """The one file that turns objects into stored records must know their fields."""
    for path in set(MODULES) - {PACKAGE / "storage/objects.py"}:
        tree = ast.parse(path.read_text(encoding="utf-8"))
        own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        stored = [node for node in ast.walk(tree) if isinstance(getattr(node, "ctx", None), ast.Store)]
        own |= {getattr(node, "id", None) or getattr(node, "attr", None) for node in stored}
        read = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        read |= {name[-1] for name in imports(path)}
        private = {name for name in read - own if re.match(r"_[^_]", name)}
        assert private <= {"_replace", "_fields", "_asdict", "_getframe"}, path


PROGRAM = """
import bayesgp as bgp

sites, covariates, y = bgp.datasets.meuse()
posterior = bgp.fit(bgp.Model(sites, covariates, kernel="matern"), y, tol=1e-3)
lower, upper = bgp.predict(posterior, [[1.0, 2.0]], [0.5]).interval(0.9)
print(posterior.length.median().reshape(-1), lower.mean(), posterior.info.converged)
posterior.lenght  # wrong
posterior.length.median().no_such_method()  # wrong
bgp.fit(bgp.Model(sites))  # wrong
bgp.predict(posterior, sites).quantile()  # wrong
bgp.Model(sites, kernal="matern")  # wrong
bgp.fitt  # wrong
"""


@pytest.mark.slow
def test_mypy_finds_the_mistakes_in_a_users_program_and_no_others(tmp_path):
    pytest.importorskip("mypy")
    assert (PACKAGE / "py.typed").exists()
    (tmp_path / "program.py").write_text(PROGRAM, encoding="utf-8")
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8", timeout=600).stdout
    found = {int(line) for line in re.findall(r"program\.py:(\d+): error", report)}
    assert found == {k + 1 for k, line in enumerate(PROGRAM.splitlines()) if line.endswith("# wrong")}, report
