"""Compiles the inner loops; all else about the package is in pyproject.toml.

Each module with a .pxd file beside it is plain Python, and that file gives its C types. Where there
is no C compiler, the same module runs interpreted.

With DPC_CHECK_MEMORY=1, every index is checked and the modules are built for AddressSanitizer.
"""

import hashlib
import os
import shutil
import sys
from pathlib import Path

import Cython
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = bool(os.environ.get("DPC_CHECK_MEMORY"))
CORES = os.cpu_count() or 1
#: Cython generates this module. It holds the support code, above all for memoryviews, that each
#: compiled module would otherwise compile for itself.
SHARED_SUPPORT = "dpc.common._cython_support"

_UNROLLED = ["-funroll-loops", "-fno-wrapv", "-fno-math-errno"]
#: Beyond -O3. The exported solver's twin must round as its C does, and so fuses no products.
FLAGS = {
    "dpc.geometry.tableau": _UNROLLED,
    "dpc.geometry.cone": _UNROLLED,
    "dpc.parametric.conditions": _UNROLLED,
    "dpc.parametric.examiner": _UNROLLED,
    "dpc.firmware.active_set": ["-ffp-contract=off"],
}
SANITIZER = ["-fsanitize=address"] if CHECKED else []


class BuildOnce(build_ext):
    """Keeps an editable install's modules, so that the next one need not compile them."""

    def finalize_options(self) -> None:
        """Compile on all cores, and set the folder before setuptools picks a temporary one."""
        if self.editable_mode and not CHECKED:
            self.build_lib = "build/editable"
        self.parallel = self.parallel or CORES
        super().finalize_options()


def extension(types: Path) -> Extension:
    """For the module whose C types are in the file `types`."""
    name = ".".join(types.with_suffix("").parts)
    flags = ["-O0" if CHECKED else "-O3", "-g0", *FLAGS.get(name, ()), *SANITIZER]
    source = types.with_suffix(".py").as_posix()
    return Extension(name, [source], extra_compile_args=flags, extra_link_args=SANITIZER)


def shared_support() -> Extension:
    """Return the extension for Cython's support code."""
    flags = ["-O0" if CHECKED else "-O2", "-g0", *SANITIZER]
    source = SHARED_SUPPORT.replace(".", "/") + ".c"
    return Extension(SHARED_SUPPORT, [source], extra_compile_args=flags, extra_link_args=SANITIZER)


def keep_if_unchanged(sources: list[Path]) -> None:
    """Mark the last build as new if it was made from the same sources, and else remove it.

    File times cannot tell: pip installs Cython afresh for each build, and so its headers are newer.
    """
    contents = [x.read_bytes() for x in sources] + [f"{Cython.__version__} {sys.version}".encode()]
    digest, stamp = hashlib.sha256(b"".join(contents)).hexdigest(), Path("build/digest")
    for folder in ("build/c", "build/editable"):
        if not stamp.exists() or stamp.read_text() != digest:
            shutil.rmtree(folder, ignore_errors=True)
        for built in Path(folder).rglob("*.*"):
            built.touch()
    stamp.parent.mkdir(exist_ok=True)
    stamp.write_text(digest)


if __name__ == "__main__":  # Cython's workers may import this file
    compiled = sorted(Path("dpc").rglob("*.pxd"))
    keep_if_unchanged([Path("setup.py"), *compiled, *(x.with_suffix(".py") for x in compiled)])
    modules = cythonize(
        [shared_support(), *map(extension, compiled)],
        shared_utility_qualified_name=SHARED_SUPPORT,
        nthreads=CORES,
        build_dir="build/checked" if CHECKED else "build/c",
        compiler_directives={
            "language_level": 3,
            "annotation_typing": False,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    )
    for module in modules:
        module.optional = not CHECKED
    setup(
        ext_modules=modules,
        cmdclass={"build_ext": BuildOnce},
    )
