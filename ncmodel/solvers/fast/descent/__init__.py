"""AIPP's outer loop, which accepts the points that an engine proposes, and ACG as its safety net."""
