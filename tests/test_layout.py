"""The layers of the code, as docs/code-map.md gives them."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest

from dpc.formulation.options import DEFAULTS, Options
from testbed.plants import DOUBLE_INTEGRATOR, KINDS

SOURCE = Path(__file__).parents[1] / "dpc"
LAYERS = [
    *("cli", "runtime", "tuning", "scheduling", "controllers", "monitoring", "pid", "storage"),
    *("design", "problem", "analysis", "formulation"),
    *("identification", "prediction", "logs", "data", "parametric", "law"),
    *("firmware", "loop", "geometry"),
]
#: These packages use the library as any program does.
USERS = "cli", "runtime"
ON_TOP = Path("__init__.py"), Path("__main__.py"), Path("loading.py"), Path("old_names.py")
MODULES = {
    path.relative_to(SOURCE): path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py")
}


def depth(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def test_imports_point_down():
    upward = [
        (path, name)
        for path, text in MODULES.items()
        for name in re.findall(r"(?:from|import) dpc\.(\w+)", text)
        if depth(name) < depth(path.parts[0]) and path not in ON_TOP
    ]
    assert upward == []


def test_the_command_and_the_runner_use_only_public_names():
    imported = {
        name
        for path, text in MODULES.items()
        for name in re.findall(r"(?:from|import) dpc\.(\w+)", text)
        if path.parts[0] in USERS
    }
    assert imported <= {*USERS, "common"}


def test_only_old_pid_reaches_up_for_a_public_name():
    reaching = [str(path) for path, text in MODULES.items() if "from dpc import" in text]
    assert reaching == ["identification/identification.py"]


def test_no_files_import_each_other():
    names = {".".join(["dpc", *path.with_suffix("").parts]): x for path, x in MODULES.items()}
    graph = {name: set() for name in names}
    for name, text in names.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom):
                graph[name] |= {node.module, *(f"{node.module}.{x.name}" for x in node.names)}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(names)


def test_no_module_catches_warnings_and_none_below_the_controllers_designs_with_them():
    catching = {path.parts[0] for path, text in MODULES.items() if "catch_warnings" in text}
    assert catching == {"cli"}  # it words them for its user
    pure = {"design", "problem", "analysis", "formulation", "prediction"}
    noisy = [x for x, text in MODULES.items() if re.search(r"\b(warn|print)\(", text)]
    # Scoring is an entry point, and no design calls it.
    assert [path for path in noisy if path.parts[0] in pure] == [Path("prediction/scoring.py")]


@pytest.mark.parametrize("kind", KINDS)
def test_a_controllers_signature_has_the_options_of_its_design(kind):
    parameters, options = inspect.signature(kind).parameters, kind(3, 2, R=1).options
    assert list(parameters) == list(
        Options.from_arguments(options.scheme, {"horizon": 3, "past": 2, "R": 1}).given
    )
    assert all(x.default in (x.empty, DEFAULTS[name]) for name, x in parameters.items())


def test_one_module_calls_quadprog():
    callers = [path for path, text in MODULES.items() if "import quadprog" in text]
    assert callers == [Path("parametric/online.py")]


def underscored_names(tree):
    """The private names that a module defines, and those that it takes from other objects."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            own = isinstance(node.value, ast.Name) and node.value.id == "self"
            (defined if own and isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
    return ({name for name in names if re.match("_[^_]", name)} for names in (defined, used))


def test_no_package_uses_anothers_underscored_names():
    of_python = {"_getframe", "_replace", "_fields", "_asdict"}
    defined, used = {}, {}
    for path, text in MODULES.items():
        own, taken = underscored_names(ast.parse(text))
        defined.setdefault(path.parts[0], set()).update(own)
        used.setdefault(path.parts[0], set()).update(taken - of_python)
    assert {name: used[name] - defined[name] for name in used if used[name] - defined[name]} == {}


def test_the_top_level_holds_errors_layout_and_packages():
    assert {x.name for x in SOURCE.glob("*.py")} == {
        "__init__.py",
        "__main__.py",
        "errors.py",
        "layout.py",
        "loading.py",
        "old_names.py",
        "signals.py",
    }


def part_names_in(tree):
    """The parts that a module looks up or lists by name, and the layout's flags that it reads.

    A public method may hand on its own argument, and a message may name one.
    """
    spelt, flags = [], {"takes_reference", "takes_disturbance", "needs_last_input", "adjustable"}
    flags |= {"forecast_samples", "preview_samples"}
    for node in ast.walk(tree):
        match node:
            case ast.Dict(keys, values):
                spelt += [x for x, y in zip(keys, values, strict=True) if type(y) is not ast.Name]
            case ast.Subscript(slice=key) | ast.Call(ast.Attribute(attr="get" | "pop"), [key, *_]):
                spelt.append(key)
            case ast.Compare(left, comparators=others):
                spelt += [left, *others]
            case ast.Tuple(items) | ast.List(items) | ast.Set(items):
                spelt += items
            case ast.Attribute(attr=name) if name in flags:
                spelt.append(ast.Constant(name))
    names = {part.name for part in DOUBLE_INTEGRATOR.mpc().layout.declared} | flags
    return {x.value for x in spelt if isinstance(x, ast.Constant)} & names


def test_only_the_layout_names_the_parts_of_the_parameter():
    naming = {str(path) for path, text in MODULES.items() if part_names_in(ast.parse(text))}
    # The plots' arguments and the design's options only share the names, and a file lists the
    # fields that it leaves out.
    naming -= {"design/design.py", "pid/terms.py", "pid/review.py", "tuning/pid.py"}
    naming = {path for path in naming if not path.startswith(USERS)}
    assert naming - {"analysis/run_plots.py", "law/files.py"} == {"layout.py"}
