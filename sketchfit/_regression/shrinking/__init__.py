"""Draws each key's model towards the others, by a normal prior that is learnt from all keys of a window.

key_rows.py    the rows of many keys in one set of arrays
evidence.py    what one key contributes to learning: its rows, or a few that stand for many
noise.py       each key's dispersion, which borrows from the other keys too
spread.py      the prior's mean and covariance, from the evidence of one window
learner.py     the prior of each window in turn, scaled by how well the windows before predicted
prior.py       the learnt prior, and how a snapshot stores it
posterior.py   a key's best coefficients under a prior
fit.py         each key's fit as a snapshot's fields. Its docstring has the formulas
ridge.py       a prior on the coefficients of a single window, for `--l2 auto`
"""
