"""Draws each key's model towards the others, by a normal prior that is learnt from all keys of a window.

    evidence.py    what one key tells the learner: its rows, or a few that stand for many
    noise.py       each key's dispersion, which borrows from the other keys too
    spread.py      the prior's mean and covariance, from the evidence of one window
    learner.py     the prior of each window in turn, scaled by how well the windows before predicted
    posterior.py   a key's best coefficients under a prior
    fit.py         those as a snapshot's fields
    ridge.py       the same idea within one window, for `--l2 auto`

The docstring of `fit.py` has the formulas.
"""
