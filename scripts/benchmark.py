"""The command `torchvip-benchmark`, from a checkout."""

import sys

from torchvip.benchmarks.__main__ import main

if __name__ == "__main__":
    sys.exit(main())
