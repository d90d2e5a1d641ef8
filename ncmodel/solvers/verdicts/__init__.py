"""Statuses from evidence. A method only makes a claim; `judge` checks it on the model, or lets it go on.

`accuracy` checks an answer at its own scale. `runaway` shows by `rays` and `poles` that an objective is
unbounded, and `farkas` that constraints clash. They share `spots` (the model at a point), `descent` (a search
for a lower point), and `restoration` and `feasibility` (searches for a feasible one).
"""
