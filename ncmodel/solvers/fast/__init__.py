"""The default variants: AIPP with a quasi-Newton inner solver, inside one multiplier loop."""
