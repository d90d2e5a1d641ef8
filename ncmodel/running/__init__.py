"""From a compiled model to results: settings, starts, and the way back to the variables."""
