"""The expression graph: leaves, nodes, operators and constraints."""
