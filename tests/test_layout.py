"""The rules by which the package is laid out."""

import ast
import re
from pathlib import Path

import pytest

import bptorch as bp

PACKAGE = Path(bp.__file__).parent
SOURCES = [*PACKAGE.rglob("*.py"), *(Path(__file__).parents[1] / "experiments").rglob("*.py")]
ORDER = [
    "errors", "halting", "settings", "expressions", "diffusions", "problems", "files", "paths",
    "grid", "diagnostics", "statistics", "strategies", "derivatives", "execution", "autodiff",
    "learning", "solver", "stored", "theory", "studies", "cli", "run", "__main__",
]  # fmt: skip
# Of other libraries: a named tuple's methods, and facts that have no public name.
FOREIGN = {
    "_replace", "_asdict", "_fields", "_version", "_client", "_max_workers", "_C",
    "_are_functorch_transforms_active", "_standard_gamma", "_DisableTorchDispatch",
}  # fmt: skip


def test_imports_run_one_way():
    parts = {path.stem for path in PACKAGE.iterdir() if path.is_dir() or path.suffix == ".py"}
    assert parts - {"__init__", "__pycache__", "conf"} == set(ORDER)
    for place, part in enumerate(ORDER):
        for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
            used = re.findall(r"(?:from|import) bptorch\.(\w+)", path.read_text(encoding="utf-8"))
            assert set(used) <= set(ORDER[: place + 1]), path


def borrowed_names(source):
    """The underscore names that a module imports, or reads off an object without defining them."""
    defined, used, imported = set(), set(), set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                defined.add(name)
            case ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name) | ast.keyword(arg=str(name)):
                used.add(name)
            case ast.Call(
                func=ast.Name(id="getattr" | "hasattr" | "setattr"),
                args=[_, ast.Constant(value=name), *_],
            ):
                used.add(name)
            case ast.alias(name=name):
                imported.update(name.split("."))
    names = (used - defined - FOREIGN) | imported
    return {name for name in names if re.fullmatch(r"_[A-Za-z]\w*(?<!_)", name)}


def test_no_module_uses_anothers_underscore_name():
    checked = (path for path in SOURCES if path.name != "simulated_device.py")  # torch's hooks
    found = {path: borrowed_names(path.read_text(encoding="utf-8")) for path in checked}
    assert not {name: borrowed for name, borrowed in found.items() if borrowed}


@pytest.mark.parametrize(
    "source",
    ["from a import _b", "a._b", "a._b = 1", "self._b()", "A(_b=1)", "getattr(a, '_b', None)"],
)
def test_the_check_above_sees(source):
    assert borrowed_names(source) == {"_b"}


def test_only_the_kernel_moves_particles():
    movers = {path.name for path in SOURCES if ".move(" in path.read_text(encoding="utf-8")}
    assert movers == {"kernel.py", "process.py"}  # the second hands on to a user's diffusion
