"""Builds the native code. Where that fails the package still installs, on its slower paths."""

import os
from concurrent.futures import ThreadPoolExecutor
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class ParallelBuild(build_ext):
    """Compiles the source files side by side; setuptools does that only for whole extensions."""

    def build_extensions(self) -> None:
        compile_files = self.compiler.compile

        def compile_each(sources: list[str], **options: object) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return list(pool.map(lambda one: compile_files([one], **options)[0], sources))

        self.compiler.compile = compile_each
        super().build_extensions()


def native(name: str, folder: str) -> Extension:
    return Extension(
        name,
        sources=sorted(glob(f"{folder}/*.cpp")),
        depends=sorted(glob(f"{folder}/*.h")),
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
        ],
        extra_link_args=["-pthread", "-ldl"],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
        optional=True,
    )


setup(
    ext_modules=[
        native("torchls.kernels._cpu", "torchls/kernels/native"),
        native("torchls.data._reading.text._scan", "torchls/data/_reading/text"),
    ],
    cmdclass={"build_ext": ParallelBuild},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
