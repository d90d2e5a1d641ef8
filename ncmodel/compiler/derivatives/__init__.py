"""Explicit derivatives of resolved expressions, as matrices over the flat vector."""
