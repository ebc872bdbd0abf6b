"""Finds the packages, and builds the compiled path. Without a C compiler the install still succeeds."""

import sys

from setuptools import Extension, find_packages, setup

kernels = Extension(
    "torchvip._lcp._compiled._kernels",
    ["torchvip/_lcp/_compiled/_kernels.pyx"],
    extra_compile_args=[] if sys.platform == "win32" else ["-O3"],  # -O2 does not vectorise the elimination
    optional=True,
)
library = find_packages(include=["torchvip", "torchvip.*"])
application = ["torchvip_deblur", *(f"torchvip_deblur.{name}" for name in find_packages("apps/deblur"))]
setup(
    packages=library + application,
    package_dir={"torchvip": "torchvip", "torchvip_deblur": "apps/deblur"},
    ext_modules=[kernels],
)
