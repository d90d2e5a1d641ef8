"""The Newton engine: steps from the exact second derivatives."""
