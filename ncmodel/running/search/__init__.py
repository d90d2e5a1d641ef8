"""Searches over the branches of a model. Each step is an ordinary solve of one branch."""
