"""The values of `Problem.status`, by name."""

OPTIMAL = "optimal"
STATIONARY = "stationary"
USER_LIMIT = "user_limit"
STALLED = "stalled"
INFEASIBLE = "infeasible"
LOCALLY_INFEASIBLE = "locally_infeasible"
UNBOUNDED = "unbounded"

# CVXPY's other statuses, so that `status in (OPTIMAL, OPTIMAL_INACCURATE)` runs. `Problem` returns none.
OPTIMAL_INACCURATE = "optimal_inaccurate"
INFEASIBLE_INACCURATE = "infeasible_inaccurate"
UNBOUNDED_INACCURATE = "unbounded_inaccurate"
SOLVER_ERROR = "solver_error"
