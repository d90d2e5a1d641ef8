"""python -m tests.benchmarks [NAME] [OPTIONS]: one benchmark, on one thread."""

import importlib
import os
import sys

BENCHMARKS = {
    "compare": "ncmodel and the installed peers on the suite's cases (the default)",
    "composite": "everyday fits at default settings, beside skglm, scikit-learn, Pymanopt and SciPy",
    "structured": "more models on manifolds, recurrences and tensors, beside their usual tools",
    "nlp": "sparse nonlinear programmes (COPS, power flow, control) beside CasADi with IPOPT",
    "convex": "everyday convex models beside CVXPY with Clarabel",
    "qp": "the Maros-Meszaros quadratic programmes beside CVXPY with Clarabel",
    "control": "a control problem up to 100000 variables: time, memory, and how promptly it stops",
    "bridge": "CVXPY's problems: agreement with Clarabel, and the time to carry them over",
    "oracles": "a compiled value and gradient against the hand-written one",
    "scaling": "time and memory against the number of nonzeros, up to a million variables",
    "path": "a warm regularisation path against cold solves",
    "restarts": "many starts of a small nonconvex model against as many runs of L-BFGS-B",
    "startup": "the time that importing ncmodel takes",
    "loops": "models built term by term in Python loops",
    "reading": "a large CSV against numpy.loadtxt, and long model files",
    "denoising": "total-variation denoising of an image",
    "completion": "matrix completion with spectral penalties, up to 100000 by 50000",
    "complex": "phase retrieval, and convex complex models beside CVXPY",
    "thesis": "the thesis's tables: the published iterations beside ours, for each variant",
    "subsets": "concave kinks and best subsets against enumeration, 5000 columns, and real phase retrieval",
    "outside": "published test sets: Hock-Schittkowski, NIST and BoxQP",
}


def main(arguments: list[str]) -> None:
    if arguments[:1] in (["-h"], ["--help"]):
        print(__doc__, *(f"  {name:10} {purpose}" for name, purpose in BENCHMARKS.items()), sep="\n")
        return
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):  # read when NumPy is first imported
        os.environ[f"{library}_NUM_THREADS"] = "1"
    name = arguments.pop(0) if arguments and arguments[0] in BENCHMARKS else "compare"
    importlib.import_module(f"tests.benchmarks.{name}").main(arguments)


if __name__ == "__main__":
    main(sys.argv[1:])
