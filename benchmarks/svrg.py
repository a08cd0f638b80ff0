"""Seconds to bring a logistic loss within 1e-10 of its minimum, beside scikit-learn.

Each method gets the least work that reaches the gap, found beforehand, and the best of three timings on one core. Ours
includes building the problem, and stops by its own rule at the loosest `tol` that reaches the gap.
"""

import timeit
import warnings

import numpy as np
from scipy import special
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

import adaptvr as av

GAP = 1e-10


def data_sets():
    X, y = datasets.load_digits(return_X_y=True)
    yield "Digits, even against odd", scale(X), y % 2
    X, y = datasets.load_breast_cancer(return_X_y=True)
    yield "Breast cancer", scale(X), y
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 50))
    yield "100,000 × 50 Gaussian", X, rng.random(len(X)) < special.expit(X @ rng.normal(size=50) / np.sqrt(50))


def seconds(fit, settings, is_close):
    setting = next(setting for setting in settings if is_close(fit(setting)))
    return min(timeit.repeat(lambda: fit(setting), number=1, repeat=3))


def row(X, y):
    def loss(w):
        return np.logaddexp(0, -(2.0 * y - 1) * (X @ w)).mean() + w @ w / (2 * len(X))

    def peer(solver):
        options = {"solver": solver, "fit_intercept": False, "tol": 1e-16, "random_state": 0}
        return lambda passes: LogisticRegression(max_iter=passes, **options).fit(X, y).coef_[0]

    def ours(tol):
        return av.train(av.LinearLoss(X, y, l2=1 / len(X)), trainer=av.SVRG(tol), rng=0).coef_

    def is_close(w):
        return loss(w) - least <= GAP

    least, passes = loss(peer("newton-cholesky")(30)), np.unique(np.geomspace(3, 10_000, 60).astype(int)).tolist()
    own = seconds(ours, np.geomspace(1e-5, 1e-9, 13), is_close)
    return own, *(seconds(peer(solver), passes, is_close) for solver in ("sag", "saga", "lbfgs"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.simplefilter("ignore", RuntimeWarning)
    print("| Data | SVRG | SAG | SAGA | L-BFGS | The better of SAG and SAGA over SVRG |")
    for name, X, y in data_sets():
        with threadpool_limits(1):
            times = row(X, y)
        print(
            f"| {name} |",
            " | ".join(f"{time:.2g}" for time in times),
            f"| {min(times[1:3]) / times[0]:.1f} |",
            flush=True,
        )
