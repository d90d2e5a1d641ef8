"""Importing this module lets CVXPY's problems be solved by `problem.solve(method="ncmodel")`."""

from ncmodel.extras import require

require("cvxpy", "cvxpy", "ncmodel.cvxpy")

from ncmodel.cvxpy.method import register  # noqa: E402

register()

__all__: list[str] = []
