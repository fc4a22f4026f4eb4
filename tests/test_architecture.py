"""The layers, the public surface and its documentation."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import msxr

PACKAGE = Path(msxr.__file__).parent
LAYERS = [
    {"errors", "_version"},
    {"kernels"},
    {"table"},
    {"bridge"},
    {"builders"},
    {"distributions"},
    {"measures", "actuarial"},
    {"uncertainty"},
    {"io", "datasets"},
    {"transform"},
    {"fitting"},
    {"plot"},
    {"accessor", "cli"},
    {"__init__", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for name in imports(path):
            if name[0] == "msxr":
                allowed = LEVEL.get([*name, "__init__"][1], LEVEL["__init__"]) <= LEVEL[layer]
            elif name[0] in ("numba", "llvmlite"):
                allowed = path.parent.name == "compiled"
            else:
                allowed = layer != "kernels" or name[0] in {
                    "numpy",
                    "scipy",
                    *sys.stdlib_module_names,
                }
            if not allowed:
                wrong.append(f"{path.relative_to(PACKAGE)} imports {'.'.join(name)}")
    assert wrong == []


def test_the_kernels_of_measures_do_not_import_those_of_transformations():
    kernels = (p for p in (PACKAGE / "kernels").rglob("*.py") if p.parent.name != "transform")
    wrong = [
        path.name
        for path in kernels
        if any(name[:3] == ["msxr", "kernels", "transform"] for name in imports(path))
    ]
    assert wrong == []


def test_every_package_says_what_to_read_first():
    for path in PACKAGE.glob("*/**/__init__.py"):
        doc = ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or ""
        first = re.search(r"Read\s+`(\w+)`\s+first", doc)
        assert first, path
        assert path.with_name(f"{first[1]}.py").exists(), path


def test_every_package_has_a_folder_of_tests():
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert packages <= {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}


def test_no_private_call_of_xarray():
    assert [p.name for p in PACKAGE.rglob("*.py") if "fastpath" in p.read_text("utf-8")] == []


def test_importing_msxr_loads_no_heavy_library():
    code = "import sys, xarray; old = set(sys.modules); import msxr; print(*set(sys.modules) - old)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=PACKAGE.parent
    )
    packages = {name.split(".")[0] for name in loaded.stdout.split()}
    assert "msxr" in packages
    assert not packages & {
        "scipy",
        "matplotlib",
        "dask",
        "formulaic",
        "netCDF4",
        "tqdm",
        "openpyxl",
        "numba",
    }


def public_functions():
    for module in (msxr, msxr.rewards, msxr.datasets):
        yield from filter(inspect.isfunction, (getattr(module, name) for name in module.__all__))
    for cls in (msxr.LifeTableAccessor, msxr.Model):
        members = inspect.getmembers(cls, inspect.isfunction)
        yield from (inspect.unwrap(f) for name, f in members if not name.startswith("_"))


@pytest.mark.parametrize(
    "function", dict.fromkeys(public_functions()), ids=lambda f: f.__qualname__
)
def test_public_functions_are_documented(function):
    doc = inspect.getdoc(function)
    assert "\nReturns\n" in doc or inspect.signature(function).return_annotation == "None"
    assert ">>> " in doc
    headings = " ".join(re.findall(r"^([\w*, ]+?)(?: :.*)?$", doc, re.MULTILINE))
    parameters = set(inspect.signature(function).parameters) - {"self"}
    assert parameters <= set(re.findall(r"\w+", headings))


def test_the_catalogue_lists_the_public_surface():
    catalogue = (PACKAGE.parent / "docs" / "catalogue.md").read_text(encoding="utf-8")
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", catalogue))))
    assert set(msxr.__all__) | set(msxr.rewards.__all__) <= named
