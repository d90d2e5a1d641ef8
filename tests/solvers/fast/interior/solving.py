"""What the tests of the interior engine share."""

import ncmodel as nc


def solved(objective, constraints=(), *, engine="interior", most=100, **options):
    """It must converge within `most` iterations. A bare expression is minimised."""
    goal = nc.minimize(objective) if isinstance(objective, nc.Expression) else objective
    problem = nc.Problem(goal, list(constraints))
    problem.solve(engine=engine, max_iters=most, **options)
    assert problem.result.converged and engine in (None, problem.result.engine), problem.result
    return problem
