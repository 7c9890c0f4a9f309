"""Builds the native code. Where that fails the package still installs, on its slower paths."""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SHARED = "torchls/kernels/native"
INSTRUCTION_SETS = [f"{SHARED}/{name}.cpp" for name in ("avx512", "avx2", "portable")]
MORE_FLAGS = os.environ.get("TORCHLS_CXXFLAGS", "").split()
# One build serves Python 3.11 and later, but free-threaded Python has no such stable interface.
LIMITED_API = not sysconfig.get_config_var("Py_GIL_DISABLED")


class ParallelBuild(build_ext):
    """Compiles the source files side by side; setuptools does that only for whole extensions."""

    def build_extensions(self) -> None:
        compile_files = self.compiler.compile

        def compile_each(sources: list[str], **options: object) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return list(pool.map(lambda one: compile_files([one], **options)[0], sources))

        self.compiler.compile = compile_each
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        """Each gets its own objects, since the shared sources compile differently for each."""
        shared, self.build_temp = self.build_temp, os.path.join(self.build_temp, ext.name)
        try:
            super().build_extension(ext)
        finally:
            self.build_temp = shared


def native(name: str, folder: str, sources: list[str] | None = None) -> Extension:
    return Extension(
        name,
        sources=sources or sorted(glob(f"{folder}/*.cpp")),
        depends=sorted(glob(f"{folder}/*.h") + glob(f"{SHARED}/*.h")),
        include_dirs=[folder, SHARED],
        language="c++",
        extra_compile_args=[
            "-std=c++17",
            "-O3",
            "-g0",
            "-ffp-contract=fast",
            "-fno-math-errno",
            "-fno-wrapv",  # Python's own flags turn it on, which slows loops
            "-fvisibility=hidden",
            "-pthread",
            *MORE_FLAGS,
        ],
        extra_link_args=["-pthread", "-ldl", *MORE_FLAGS],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if LIMITED_API else [],
        py_limited_api=LIMITED_API,
        optional=True,
    )


def operation(folder: Path) -> Extension:
    """kernels/NAME/cpp as kernels.NAME._cpu. A kernels.h is compiled for each instruction set."""
    sources = INSTRUCTION_SETS if (folder / "kernels.h").exists() else []
    name = f"torchls.kernels.{folder.parent.name}._cpu"
    return native(name, str(folder), [*sources, str(folder / "bind.cpp")])


setup(
    ext_modules=[
        native("torchls.kernels._cpu", SHARED, [f"{SHARED}/module.cpp"]),
        *map(operation, sorted(Path("torchls/kernels").glob("*/cpp"))),
        native("torchls.data._reading.text._scan", "torchls/data/_reading/text"),
    ],
    cmdclass={"build_ext": ParallelBuild},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if LIMITED_API else {},
)
