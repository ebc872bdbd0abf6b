"""Runs the deblur command from a checkout, installed or not."""

import importlib.util
import sys
from pathlib import Path

if __name__ == "__main__":
    folder = Path(__file__).resolve().parent
    sys.path[0] = str(folder.parents[1])
    spec = importlib.util.spec_from_file_location("torchvip_deblur", folder / "__init__.py")
    assert spec
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.exit(importlib.import_module("torchvip_deblur.cli").main())
