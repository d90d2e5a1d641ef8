"""What importing ncmodel adds to importing NumPy and scipy.sparse, in fresh interpreters."""

from __future__ import annotations

import argparse
import subprocess
import sys

SCRIPT = """
from time import process_time
start = process_time()
import numpy, scipy.sparse
base = process_time()
import ncmodel
print(base - start, process_time() - base)
"""


def main(arguments: list[str]) -> None:
    argparse.ArgumentParser("python -m tests.benchmarks startup", description=__doc__).parse_args(arguments)
    runs = [subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).split() for _ in range(7)]
    base, ours = (min(map(float, column)) for column in zip(*runs, strict=True))
    print(f"numpy and scipy.sparse {base:.3f} s; ncmodel adds {ours:.3f} s")
