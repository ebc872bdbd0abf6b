"""`python -m torchvip.benchmarks` is the command `torchvip-benchmark`."""

import sys

from ._command import main

if __name__ == "__main__":
    sys.exit(main())
