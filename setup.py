"""Builds the native kernels. Where that fails the package still installs, without them."""

import os
from concurrent.futures import ThreadPoolExecutor
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class ParallelBuild(build_ext):
    """Compiles the source files side by side; setuptools does that only for whole extensions."""

    def build_extension(self, extension: Extension) -> None:
        compile_files = self.compiler.compile

        def compile_each(sources: list[str], **options: object) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return list(pool.map(lambda one: compile_files([one], **options)[0], sources))

        self.compiler.compile = compile_each
        super().build_extension(extension)


kernels = Extension(
    "torchls.kernels._cpu",
    sources=sorted(glob("torchls/kernels/native/*.cpp")),
    depends=sorted(glob("torchls/kernels/native/*.h")),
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
    extra_link_args=["-pthread"],
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    py_limited_api=True,
    optional=True,
)

setup(
    ext_modules=[kernels],
    cmdclass={"build_ext": ParallelBuild},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
