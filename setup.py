"""Builds the native kernels. Where that fails the package still installs, without them."""

from glob import glob

from setuptools import Extension, setup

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

setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}})
