"""What importing the package loads."""

import subprocess
import sys

from tests.conftest import ROOT


def test_imports_load_only_what_they_need():
    program = """
import sys, torchls
assert "torch" not in sys.modules
torchls.lstsq, torchls.nn, torchls.stats, torchls.ALS
print(*{"scipy", "pandas", "matplotlib", "triton"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, done.stdout.strip()) == (0, "")
