"""How often the intervals of `av.weight_windows` cover, with a v that is rough on purpose.

Importance sampling with the same v is shown beside it. The argument is the number of seeds. With `unlisted` after it,
the chains are not enumerated, and so are sampled and checked as large ones are.
"""

import sys
import warnings
from unittest import mock

import numpy as np

import adaptvr as av


def noise(x):
    """About standard normal, and fixed for each state."""
    return np.sqrt(2) * np.sin(1e3 * np.sin(x @ np.sqrt(np.arange(2, 2 + x.shape[1]))))


def cases():
    problems = {
        "One queue": av.models.birth_death(0.4, 60),
        "Two queues": av.models.tandem_queues(0.1, [0.3, 0.25], 30),
        "Three types": av.models.three_type_system(6, 0.001),
    }
    for name, problem in problems.items():
        exact = av.train(problem, av.Table())
        truth = exact(problem.initial_state)[0]
        faults = {
            "log v times 0.7": lambda x, v=exact: v(x) ** 0.7,
            "log v times 1.3": lambda x, v=exact: v(x) ** 1.3,
            "noise of 0.5 nats": lambda x, v=exact: v(x) * np.exp(0.5 * noise(x)),
            "noise of 1 nat": lambda x, v=exact: v(x) * np.exp(noise(x)),
            "v times 1e10": lambda x, v=exact: v(x) * 1e10,
            "v times 1e-10": lambda x, v=exact: v(x) * 1e-10,
        }
        for fault, value in faults.items():
            yield f"{name}, {fault}", problem, value, truth


def cells(estimator, problem, value, truth, seeds):
    results = [estimator(problem, value, n=4000, rng=seed, max_path_length=5000) for seed in range(seeds)]
    distances = [abs(own.mean - truth) / own.standard_error for own in results if own.reliable]
    return [
        str(len(distances)),
        str(sum(own < 1.96 for own in distances)),
        f"{max(distances, default=0):.1f}",
        f"{np.median([own.relative_error for own in results]):.2g}",
    ]


def main(seeds, is_listed):
    warnings.simplefilter("ignore", av.AccuracyWarning)
    print("| Case | Reliable | Of those, covering | Most standard errors off | Relative error | Without windows |")
    for name, *case in list(cases()):
        with mock.patch("adaptvr._chains.estimators.chain_run.QUICKLY_ENUMERATED", 100_000 if is_listed else 1):
            windows, plain = (cells(own, *case, seeds) for own in (av.weight_windows, av.importance_sampling))
        print("|", " | ".join([name, *windows, ", ".join(plain)]), "|", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 40, "unlisted" not in sys.argv)
