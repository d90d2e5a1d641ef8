"""What the steps pass on: the `Model` and its records, and the graph tools that every step uses."""
