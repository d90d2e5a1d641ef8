"""Sparse nonlinear programmes beside CasADi with IPOPT, both at their default settings.

The families are from COPS 3.0 (Dolan, More and Munson, ANL/MCS-TM-273, 2004), with power flow and more
control problems. NumPy measures both answers: rows must hold to 1e-5, and values agree to 1e-4. Without
CasADi only feasibility is judged. The fits and the power flows need data, and are left out without it:

  gasoil.csv, marine.csv, methanol.csv, pinene.csv
      The measurements of COPS, also in github.com/MadNLP/COPSBenchmark.jl. A row is a time and the states.
  case*.npz
      Networks of github.com/power-grid-lib/pglib-opf, in MW, MVAr and degrees, with buses numbered from 0
      and a tap of 1 for a plain line. The arrays are base_mva and slack; for the buses pd, qd, gs, bs, vmin
      and vmax; for the generators gen_bus, pmin, pmax, qmin, qmax and cost (highest power first); and for
      the branches source, target, r, x, charging, rate, tap, shift, angmin and angmax.
"""

import argparse
import importlib.util
import math
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from tests.benchmarks import scores
from tests.benchmarks.programmes import fits, shapes, trajectories
from tests.benchmarks.programmes.power import power_flow
from tests.benchmarks.programmes.writers import Ipopt, Measured, Ours
from tests.benchmarks.race import fastest

DATA = Path(__file__).parents[3] / "shared" / "nlp" / "data"
SLACK = 1e-4
SIZES = {
    shapes.bearing: (50, 160),
    shapes.surface: (50, 160),
    shapes.cam: (800,),
    shapes.electrons: (50, 100),
    shapes.rosenbrock: (1000, 10000),
    trajectories.chain: (200, 2000),
    trajectories.rocket: (400, 4000),
    trajectories.steering: (200, 2000),
    trajectories.robot: (200, 2000),
    trajectories.cartpole: (200, 2000),
    trajectories.car: (150, 1500),
}


def cases(folder):
    found = {f"{each.__name__}-{n}": partial(each, n=n) for each, sizes in SIZES.items() for n in sizes}
    for fit in fits.gasoil, fits.marine, fits.methanol, fits.pinene:
        if (path := folder / f"{fit.__name__}.csv").exists():
            table = np.loadtxt(path, delimiter=",")
            found |= {f"{fit.__name__}-{n}": partial(fit, n=n, table=table) for n in (100, 1000)}
    for path in sorted(folder.glob("case*.npz"), key=lambda path: path.stat().st_size):
        found[f"power-{path.stem.removeprefix('case')}"] = partial(power_flow, net=dict(np.load(path)))
    return found


def trial(name, programme, cap, has_peer):
    """The score, and our time over that of IPOPT's solve alone."""
    allowed = 1e-8 if name.startswith("cam") else 1e-5  # its rows are differences of about 1e-6
    writers = []
    seconds, problem = scores.timed(lambda: writers.append(Ours(programme)) or writers[-1].problem, cap)
    ours = Measured(programme, writers[-1].point())

    def gap_to(point):
        if point is None or (peer := Measured(programme, point)).violation > 1e-5:
            return math.nan
        return (ours.value - peer.value) / abs(peer.value)

    theirs = alone = gap = math.nan
    if has_peer:
        building, peer = fastest(lambda: Ipopt(programme, max_cpu_time=cap))
        alone, point = fastest(peer.solve)
        theirs, gap = building + alone, gap_to(point)
        if gap > SLACK:  # IPOPT relaxes each inequality by 1e-8, which can buy that much
            strict = gap_to(Ipopt(programme, max_cpu_time=cap, tol=1e-10, bound_relax_factor=0.0).solve())
            gap = gap if math.isnan(strict) else strict
    is_feasible = ours.violation <= allowed
    score = scores.scored(name, problem, seconds, theirs, is_feasible=is_feasible, gap=gap, slack=SLACK)
    return score, seconds / alone


def main(arguments):
    parser = argparse.ArgumentParser(
        "python -m tests.benchmarks nlp",
        description=__doc__,
        epilog=scores.LEGEND,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", help="cases or their beginnings, such as rocket-400 or power")
    parser.add_argument("--data", type=Path, default=DATA, metavar="FOLDER")
    parser.add_argument("--cap", type=float, default=40.0, help="CPU seconds for each solve")
    options = parser.parse_args(arguments)
    every, has_peer = cases(options.data), importlib.util.find_spec("casadi") is not None
    if not options.data.is_dir():
        print(f"No fits or power flows: there is no data in {options.data}. See --help.")
    if not has_peer:
        print("No peer: casadi is not installed.")
    names = scores.chosen(parser, options.names, every)
    with warnings.catch_warnings(action="ignore"):
        first = partial(trajectories.chain, n=20)  # loads the libraries, off the clock
        Ours(first).problem.solve()
        if has_peer:
            Ipopt(first).solve()
        rows = [trial(name, every[name], options.cap, has_peer) for name in names]
    scores.summarise([score for score, _ in rows], "IPOPT")
    if has_peer:
        print(f"over IPOPT's solve alone: geometric mean {scores.mean_ratio(ratio for _, ratio in rows):.2f}")
