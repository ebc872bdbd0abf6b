"""Builds the compiled path. Without a C compiler the install goes on, and the tensor path serves."""

import sys

from setuptools import Extension, setup

kernels = Extension(
    "torchvip._lcp._compiled._kernels",
    ["torchvip/_lcp/_compiled/_kernels.pyx"],
    extra_compile_args=[] if sys.platform == "win32" else ["-O3"],  # -O2 does not vectorise the elimination
    optional=True,
)
setup(ext_modules=[kernels])
