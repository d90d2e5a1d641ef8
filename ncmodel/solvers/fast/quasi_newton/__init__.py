"""The quasi-Newton engine: a BFGS model of f, minimised with h through the Jacobian of the prox."""
