"""What the paper's experiments compare the sketch with. Each gives the intercept, then the coefficients.

The online learners make one pass in a shuffled order, with their default steps and the scaling that their docs advise.
"""

import tempfile
from pathlib import Path

import numpy as np

from sketchfit._regression.model import fit_rows
from sketchfit._regression.problem import Problem
from sketchfit._regression.solvers.solve import solve


def uniform(features, targets, options, rng, size):
    drawn = rng.choice(len(targets), size, replace=False)
    return fit_rows(features[drawn], targets[drawn], options)


def cauchy(features, targets, options, rng, sizes):
    """A dense matrix of Cauchy variables, for l1. The smaller sizes are its first rows."""
    rows = np.column_stack([np.ones(len(targets)), features, targets])
    sums = np.zeros((max(sizes), rows.shape[1]))
    for piece in np.array_split(rows, len(rows) // 128):
        angles = (rng.random((len(sums), len(piece)), np.float32) - np.float32(0.5)) * np.float32(np.pi)
        sums += np.tan(angles).astype(float) @ piece
    return [solve(Problem(sums[:k, :-1], sums[:k, -1], np.ones(k), k), options).parameters for k in sizes]


def scikit_learn(features, targets, options):
    from sklearn.linear_model import SGDClassifier, SGDRegressor
    from sklearn.preprocessing import StandardScaler

    scaler = StandardScaler().fit(features)
    if options.logistic:
        model = SGDClassifier("log_loss", shuffle=False).partial_fit(scaler.transform(features), targets, [0, 1])
    else:
        model = SGDRegressor("epsilon_insensitive", epsilon=0, shuffle=False)
        model.partial_fit(scaler.transform(features), targets)
    return _unscaled(model.intercept_[0], model.coef_.ravel(), scaler.mean_, scaler.scale_)


def river(features, targets, options):
    from river import linear_model, optim, preprocessing

    scaler = preprocessing.StandardScaler()
    logistic = options.logistic
    model = (
        linear_model.LogisticRegression() if logistic else linear_model.LinearRegression(loss=optim.losses.Absolute())
    )
    for values, target in zip(features, targets.tolist(), strict=True):
        row = dict(enumerate(values.tolist()))
        scaler.learn_one(row)
        model.learn_one(scaler.transform_one(row), bool(target) if logistic else target)
    weights, means, variances = (
        np.array([found[column] for column in range(features.shape[1])])
        for found in (model.weights, scaler.means, scaler.vars)
    )
    return _unscaled(model.intercept, weights, means, np.sqrt(np.where(variances > 0, variances, np.inf)))


def vowpal_wabbit(features, targets, options):
    """Its default update normalises the features by itself. A feature's number is its place among the weights."""
    from vowpalwabbit import Workspace

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.vw")
        with path.open("w") as file:
            for values, label in zip(features, 2 * targets - 1 if options.logistic else targets, strict=True):
                print(label, "|", " ".join([f"{at}:{x}" for at, x in enumerate(values.tolist()) if x]), file=file)
        loss = "logistic" if options.logistic else "quantile"
        learner = Workspace(arg_list=["--quiet", "--loss_function", loss, "--data", str(path)])
        parameters = [learner.get_weight(at) for at in (_VW_CONSTANT, *range(features.shape[1]))]
        learner.finish()
    return np.array(parameters)


_VW_CONSTANT = 116060
ONLINE = {"scikit-learn SGD": scikit_learn, "River": river, "Vowpal Wabbit": vowpal_wabbit}


def _unscaled(intercept, weights, means, scales):
    return np.array([intercept - weights / scales @ means, *(weights / scales)])
