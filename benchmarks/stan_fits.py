"""Runs CmdStan on the models of stan_posteriors.py, and keeps the programs, fits and exact means in a folder."""

import json
import logging
import time
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from stan_posteriors import FUNNELS, POSTERIORS, PROGRAMS


class Run(NamedTuple):
    outputs: list
    diagnostics: list
    seconds: float  # This is the wall-clock time of warm-up and sampling, two chains at a time.
    means: dict


def compiled(folder, program):
    import cmdstanpy

    logging.getLogger("cmdstanpy").disabled = True
    if not (file := Path(folder, f"{program}.stan")).exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(PROGRAMS[program])
    return cmdstanpy.CmdStanModel(stan_file=file)


def run(folder, name, seed):
    """Four chains of 1,000 draws, with CmdStan's defaults. Each seed has its own data."""
    own = Path(folder, f"{name.replace(',', '').replace(' ', '_')}_{seed}")
    if not (record := own / "run.json").exists():
        posterior = (POSTERIORS | FUNNELS)[name](np.random.default_rng([zlib.crc32(name.encode()), seed]))
        model, started = compiled(folder, posterior.program), time.perf_counter()
        options = {"chains": 4, "parallel_chains": 2, "save_diagnostics": True, "show_progress": False}
        fit = model.sample(posterior.data, seed=seed, output_dir=own, **options)
        seconds = time.perf_counter() - started
        means = {
            f"{variable}[{at[0] + 1}]" if at else variable: float(np.asarray(mean)[at])
            for variable, mean in posterior.means().items()
            for at in np.ndindex(np.shape(mean))
        }
        record.write_text(json.dumps([list(fit.csv_files), list(fit.diagnostic_files), seconds, means]))
    return Run(*json.loads(record.read_text()))
