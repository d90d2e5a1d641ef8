"""Reading data and models: time against numpy.loadtxt, and growth with a model's length."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import ncmodel as nc
from ncmodel.language.data import read_data


def seconds(action, repeats=2):
    times = []
    for _ in range(repeats):
        began = time.process_time()
        action()
        times.append(time.process_time() - began)
    return min(times)


def tables(folder, megabytes):
    rng = np.random.default_rng(0)
    path = folder / "table.csv"
    for width, digits in ((20, "%.6f"), (200, "%.18e"), (1, "%.4f")):
        rows = rng.standard_normal((40_000 // width, width))
        block = "".join(",".join(digits % v for v in row) + "\n" for row in rows)
        copies, header = megabytes * 10**6 // len(block), ",".join(f"c{j}" for j in range(width)) + "\n"
        path.write_text(block * copies)
        reference = seconds(lambda: np.loadtxt(path, delimiter=","))
        forms = {"plain": block * copies}
        if width == 20:
            dated = block.replace("\n", ",2024-01-31\n")
            forms["header, CRLF, a date column"] = (header[:-1] + ",date\n" + dated * copies).replace(
                "\n", "\r\n"
            )
            forms["semicolons, decimal commas"] = (
                (header + forms["plain"]).replace(",", ";").replace(".", ",")
            )
            forms["a blank row in every 2000"] = (block + "," * 19 + "\n") * copies
        for form, text in forms.items():
            path.write_bytes(text.encode())
            ours = seconds(lambda: read_data(path))
            print(f"{width:>3} columns, {form:<28} {ours:5.2f} s, {ours / reference:.2f} times plain loadtxt")


def models():
    writers = {
        "constraint lines": lambda n: (
            f"var x[{n}]\nminimize 0\nsubject to\n" + "".join(f"  x[{i}] <= {i}.5\n" for i in range(n))
        ),
        "terms of one sum": lambda n: (
            f"var x[{n}]\nminimize 0\n" + "".join(f"  + (x[{i}] - {i})^2\n" for i in range(n))
        ),
        "let lines": lambda n: (
            "var e0\n" + "".join(f"let e{i + 1} = e{i} / 2 + 1\n" for i in range(n)) + f"minimize e{n}"
        ),
        "passes of a loop": lambda n: f"var x[{n}]\nminimize sum((x[i] - i)^2 for i in range({n}))",
    }
    nc.parse("minimize 0")
    for name, write in writers.items():
        short, long = (seconds(lambda: nc.parse(text), 1) for text in (write(5000), write(50_000)))
        print(f"{name:<18} 5000: {short:.2f} s, 50000: {long:.2f} s, {long / short:.1f} times")


def main(arguments):
    parser = argparse.ArgumentParser("python -m tests.benchmarks reading", description=__doc__)
    parser.add_argument("--megabytes", type=int, default=100, help="of each table")
    with tempfile.TemporaryDirectory() as scratch:
        tables(Path(scratch), parser.parse_args(arguments).megabytes)
    models()
