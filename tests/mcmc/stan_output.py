"""Files in CmdStan's form, for a model with exact means: a positive rate, an array of vectors and a matrix."""

from pathlib import Path

import numpy as np

SAMPLER = "lp__,accept_stat__,stepsize__,divergent__"
ENTRIES = [(i, j) for j in (1, 2, 3) for i in (1, 2)]  # The first index runs fastest.
NAMES = ["rate", *(f"{name}.{i}.{j}" for name in "BM" for i, j in ENTRIES)]
MEANS = {"rate": 0.07} | {f"{name}[{i},{j}]": 10 * i + j + 50 * (name == "M") for name in "BM" for i, j in ENTRIES}
AS_STORED = [0, 1, 3, 5, 2, 4, 6, *range(7, 13)]  # An array's own index runs slowest.


def text_of(names, rows, comments=""):
    return comments + "\n".join([names, *(",".join(map(repr, row)) for row in rows.tolist())]) + "\n# Elapsed Time\n"


def write_chain(number, draws=100, warm_up=0, divergences=0):
    """Writes out_N.csv and diag_N.csv."""
    rng, size = np.random.default_rng(number), warm_up + draws
    rate, noise = rng.gamma(7, 0.01, (size, 1)), rng.normal(size=(size, 12)) + 30 * (np.arange(size) < warm_up)[:, None]
    entries = noise + list(MEANS.values())[1:]
    sampler = np.column_stack(
        [-np.square(noise).sum(axis=1), np.ones((size, 2)), np.arange(size) >= size - divergences]
    )
    comments = (
        f"# num_warmup = {warm_up or 1000}\n# save_warmup = {str(bool(warm_up)).lower()}\n# id = {number}\n"
        f"# file = elsewhere/out_{number}.csv\n# diagnostic_file = elsewhere/diag_{number}.csv\n"
    )
    generated = np.column_stack([rate**2, np.zeros(size), np.full(size, 2.5)])
    output = np.hstack([sampler, rate, entries, generated])
    Path(f"out_{number}.csv").write_text(text_of(f"{SAMPLER},{','.join(NAMES)},square,L.1.2,fixed", output, comments))
    points, gradients = (np.hstack(own)[:, AS_STORED] for own in ([np.log(rate), entries], [100 * rate - 7, noise]))
    names = ",".join(prefix + name for prefix in ("", "p_", "g_") for name in NAMES)
    diagnostic = np.hstack([sampler, points, rng.normal(size=points.shape), gradients])
    Path(f"diag_{number}.csv").write_text(text_of(f"{SAMPLER},{names}", diagnostic, comments))
