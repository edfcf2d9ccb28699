"""The framework never imports a plugin, and the plugins use only what a third party may."""

import ast
import subprocess
import sys
from pathlib import Path

import awaic
import awaic.plugin

ROOT = Path(__file__).parents[1]
PUBLIC = {"awaic": awaic.__all__, "awaic.plugin": awaic.plugin.__all__}


def trees(*patterns):
    paths = [path for pattern in patterns for path in ROOT.glob(pattern) if "build" not in path.relative_to(ROOT).parts]
    assert paths
    return [(path, ast.parse(path.read_text())) for path in paths]


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.module or "", alias.name) for alias in node.names)


def test_the_framework_names_no_plugin_package():
    assert not [path for path in ROOT.glob("awaic/**/*.py") if "awaic_stages" in path.read_text()]
    assert not [(path, m) for path, tree in trees("awaic/**/*.py") for m, _ in imports(tree) if m.startswith("awaic_")]


def test_plugins_import_public_names_only():
    for path, tree in trees(
        "plugins/awaic_*/**/*.py", "plugins/example/**/awaic_*.py", "plugins/example/**/awaic_*/*.py"
    ):
        for module, name in imports(tree):
            if module.split(".")[0] == "awaic":
                assert module in PUBLIC, path
                assert name is None or name in PUBLIC[module], path


def test_plugins_touch_no_private_attribute_of_the_framework():
    def private(tree):
        names = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        return {name for name in names if name.startswith("_") and not name.startswith("__")}

    framework = set().union(*(private(tree) for _, tree in trees("awaic/**/*.py")))
    for path, tree in trees("plugins/awaic_*/**/*.py"):
        used = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and node.attr in framework]
        assert not [node.attr for node in used if getattr(node.value, "id", "") not in ("self", "cls")], path


def loaded_by(script):
    done = subprocess.run(
        [sys.executable, "-c", f"{script}\nimport sys; print(*sys.modules)"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return set(done.stdout.split())


def test_the_command_line_starts_without_the_heavy_libraries():
    assert not loaded_by("import awaic._cli.main") & {"numpy", "astropy", "numba", "pydantic"}


def test_a_plain_run_imports_no_optional_library(field_frames):
    loaded = loaded_by(f"import awaic; awaic.coadd({str(field_frames[0])!r}, qa=None)")
    assert not loaded & {"ccdproc", "reproject", "matplotlib", "distributed", "dask"}


def test_the_packages_import_one_way():
    order = ["_model", "_config", "_io", "_engine", "_plan", "_photometry", "_run", "_fetch", "testing", "_cli"]
    assert {path.parent.name for path in ROOT.glob("awaic/*/__init__.py")} <= set(order)
    for path, tree in trees("awaic/*/*.py"):
        for module, _ in imports(tree):
            package = module.split(".")[1] if module.startswith("awaic.") else ""
            assert package not in order[order.index(path.parent.name) + 1 :], (path, module)
