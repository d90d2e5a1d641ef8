"""How models, plans and results are shown: in a terminal, in a notebook and in plots."""
