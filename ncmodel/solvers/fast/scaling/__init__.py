"""Scales for variables and rows, from the start, the linear rows and the Hessian. They are powers of 2."""
