"""Check the claim of a spectral method."""

from __future__ import annotations

from ncmodel.solvers.spectral.certificate import refute
from ncmodel.solvers.spectral.problem import SpectralProblem
from ncmodel.solvers.state import Outcome, Run, Steps


def judged(run: Run[SpectralProblem], steps: Steps) -> Steps:
    claim = yield from steps
    if claim.status == "converged" and (fault := refute(run, claim.iterate)):
        return Outcome(claim.iterate, "stalled", f"The certificate failed its check: {fault}.")
    return claim
