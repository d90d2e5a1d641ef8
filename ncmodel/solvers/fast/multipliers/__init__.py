"""The multiplier loop: rounds on the augmented Lagrangian, and the penalties between them."""
