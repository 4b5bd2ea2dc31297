"""Compiles the inner loops; all else about the package is in pyproject.toml.

Each module with a .pxd file beside it is plain Python, and that file gives its C types. Where there
is no C compiler, the same module runs interpreted.

With DPC_CHECK_MEMORY=1, every index is checked and the modules are built for AddressSanitizer.
"""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = bool(os.environ.get("DPC_CHECK_MEMORY"))
CORES = os.cpu_count() or 1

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
    """Keeps an editable install's modules, so that the next one compiles only what has changed."""

    def finalize_options(self) -> None:
        """Set the folder before setuptools falls back on a temporary one."""
        if self.editable_mode and not CHECKED:
            self.build_lib = "build/editable"
        super().finalize_options()


def extension(types: Path) -> Extension:
    """For the module whose C types are in the file `types`."""
    name = ".".join(types.with_suffix("").parts)
    flags = ["-O0" if CHECKED else "-O3", "-g0", *FLAGS.get(name, ()), *SANITIZER]
    source = types.with_suffix(".py").as_posix()
    return Extension(name, [source], extra_compile_args=flags, extra_link_args=SANITIZER)


if __name__ == "__main__":  # Cython's workers may import this file
    modules = cythonize(
        [extension(types) for types in sorted(Path("dpc").rglob("*.pxd"))],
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
        options={"build_ext": {"parallel": CORES}},
    )
