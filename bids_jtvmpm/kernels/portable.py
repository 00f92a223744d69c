"""Let the kernels of a container image serve every recent x86 processor.

Numba compiles for the very processor that it runs on, and reuses code only on the same model. An
image is built on one model and runs on others. So its kernels are compiled for the instructions
that all x86 processors have had since about 2015, and so is every run from it that can use them.
"""

import os
import sys
from pathlib import Path

INSTALLED_KERNELS = Path(sys.prefix) / "share" / "bids-jtvmpm"
_LEVEL = "x86-64-v3"
_FEATURES = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")


def target_portable_kernels() -> None:
    """Set Numba's target, if kernels are installed. This must come before Numba is imported."""
    if not INSTALLED_KERNELS.is_dir() or "NUMBA_CPU_NAME" in os.environ:
        return
    from llvmlite import binding

    features = binding.get_host_cpu_features()
    if all(features.get(name) for name in _FEATURES):
        os.environ |= {"NUMBA_CPU_NAME": _LEVEL, "NUMBA_CPU_FEATURES": ""}
