"""Fits a model to a sketch. Start at `model.py`.

`reading/` gets rows and sums out of the sketch, `estimators/` turns them into weighted rows, `solvers/` fits those, and
`inference/` adds the errors and warnings. `shrinking/` learns the priors of `--shrink_keys` and `--l2 auto`.
"""
