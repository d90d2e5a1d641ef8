"""A modelling layer for nonconvex composite optimisation."""
