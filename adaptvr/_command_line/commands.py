"""What each subcommand does."""

from __future__ import annotations

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import adaptvr as av
from adaptvr._approximators.learned import is_control
from adaptvr._command_line.checkpoints import described, loaded, require_replaceable, saved
from adaptvr._command_line.model_files import is_model_file, problem_from_file
from adaptvr._command_line.models import problem_from
from adaptvr._mcmc.file_chains import Reader
from adaptvr._mcmc.file_posterior import from_files
from adaptvr._mcmc.stan_files import dotted
from adaptvr._sampling.request import DEFAULT_RTOL, Request

APPROXIMATORS = {
    own.__name__: own
    for own in (av.Table, av.LinearBasis, av.KernelRidge, av.NeuralNet, av.JumpMultipliers, av.GaussianMixture)
}
TRAINERS = {
    own.__name__: own
    for own in (av.Bellman, av.LeastSquares, av.TD, av.AdaptiveMonteCarlo, av.ASA, av.CrossEntropy, av.SGD, av.SVRG)
}


class Outcome(NamedTuple):
    text: str
    record: dict[str, Any]  # for --json


def estimate(options: Namespace) -> Outcome:
    problem, parameters = _problem(options)
    if isinstance(problem, av.Family):
        raise ValueError(
            f"`estimate` takes one value for each parameter, as {next(iter(problem.ranges))}=value. A range, "
            "name=low:high, is for `train`."
        )
    if options.using is None and options.n is not None:
        raise ValueError("-n goes with --using. Otherwise give --rtol, --atol, --max-seconds or --max-evaluations.")
    if options.using is not None and options.save is not None:
        raise ValueError("With --using nothing is trained, so there is nothing to --save.")
    require_replaceable(options.save)
    _say(options, f"estimating {options.model}")
    if options.using is not None:
        return _reported(_with_checkpoint(problem, parameters, options))
    result = av.estimate(
        problem, rtol=options.rtol, atol=options.atol, max_evaluations=options.max_evaluations,
        max_seconds=options.max_seconds, rng=options.seed, n_jobs=options.jobs, progress=_bar(options),
    )  # fmt: skip
    return _reported(result, options.save)


def train(options: Namespace) -> Outcome:
    problem, _ = _problem(options)
    if options.start is not None and options.approximator is not None:
        raise ValueError("Give either --from or --approximator, not both.")
    start = loaded(options.start) if options.start else options.approximator and APPROXIMATORS[options.approximator]()
    purpose = options.purpose or getattr(start, "trained_for", {}).get("purpose", "importance_sampling")
    if (
        options.checkpoint
        and len({Path(own).expanduser().resolve() for own in (options.checkpoint, options.output)}) == 1
    ):
        raise ValueError("-o would replace the run that --checkpoint keeps. Give them different files.")
    require_replaceable(options.output)
    _say(options, f"training on {options.model}")

    def log_step(record: dict[str, Any], _: Any) -> None:
        if not sys.stderr.isatty():  # a terminal has a bar
            _say(options, f"step {record['step']}: error {record['error']:.3g} after {record['seconds']:.1f} s")

    trained = av.train(
        problem, start, options.trainer and TRAINERS[options.trainer](), purpose=purpose, max_steps=options.max_steps,
        max_seconds=options.max_seconds, max_evaluations=options.max_evaluations, rng=options.seed,
        progress=_bar(options), callbacks=log_step, checkpoint=options.checkpoint,
    )  # fmt: skip
    return Outcome(*described(saved(trained, options.output, is_sound=trained.trained_for.get("ended") != "failed")))


def inspect(options: Namespace) -> Outcome:
    return Outcome(*described(Path(options.file).expanduser()))


def stein(options: Namespace) -> Outcome:
    require_replaceable(options.save)
    reader = Reader(options.encoding, options.decimal)
    posterior = from_files(options.files, options.diagnostics, reader, options.samples, options.scores)
    wanted = options.of
    if wanted is None and posterior.is_plain_table:
        wanted = posterior.coordinates
    summary = av.stein_summary(posterior, rng=options.seed, quantities=wanted, max_seconds=options.max_seconds)
    # Scripts know Stan's columns by the names in its files.
    names = summary.estimate.names if posterior.is_plain_table else tuple(map(dotted, summary.estimate.names))
    record = _reported(replace(summary.estimate, names=names), options.save).record
    return Outcome(summary.to_text(), record | {"rows": [row._asdict() for row in summary], "notes": summary.notes})


def _problem(options: Namespace) -> tuple[Any, dict[str, Any]]:
    return problem_from_file(options) if is_model_file(options) else problem_from(options.model, options.parameters)


def _with_checkpoint(problem: Any, parameters: dict[str, Any], options: Namespace) -> av.Estimate:
    approximator = loaded(options.using)
    if isinstance(approximator, av.TrainedFamily):
        names = approximator._ranges.names
        if missing := [name for name in names if name not in parameters]:
            raise ValueError(
                f"{options.using} was trained on a range of `{missing[0]}`. Give it as {missing[0]}=value."
            )
        approximator = approximator.at(**{name: parameters[name] for name in names})
    stops = options.n, options.rtol, options.atol, options.max_seconds, options.max_evaluations
    rtol = DEFAULT_RTOL if all(own is None for own in stops) else options.rtol
    request = Request.of(
        options.n, rtol, options.atol, options.max_seconds, options.seed, options.jobs, None, options.max_evaluations
    )
    as_control = is_control(approximator) or isinstance(approximator, av.StoppingRule)
    methods = av.methods_for(problem)
    estimator = methods.control_variate if as_control else methods.importance_sampling
    return problem._reported(request.finish(estimator(problem, approximator, request)))


def _reported(result: av.Estimate, save: str | None = None) -> Outcome:
    if save is not None and result.approximator is None:
        print(f"adaptvr: this method trained nothing, so {save} was not written", file=sys.stderr)
    elif save is not None:
        saved(result.approximator, save, is_sound=result.status != "doubtful")
    figures = "mean standard_error relative_error log_mean variance n evaluations seconds"
    record = {name: getattr(result, name) for name in f"{figures} method status reliable warnings names".split()}
    record |= {"verdict": result.verdict} if result.verdict else {}
    record["modes"] = [mode._asdict() for mode in result.modes]
    return Outcome(
        repr(result), record | {"confidence_interval": result.confidence_interval()._asdict()} | _logs(result)
    )


def _logs(result: av.Estimate) -> dict[str, Any]:
    """The figures that stay right where the mean underflows. An end that is not positive has no logarithm."""
    figures, half_width = result._figures, result._half_width()
    with np.errstate(all="ignore"):
        low, high, error = (
            np.log(own) + figures.log_unit
            for own in (figures.mean - half_width, figures.mean + half_width, figures.standard_error)
        )
        high = np.minimum(high, np.log(figures.bounds[1]))
    return {"log_standard_error": error, "log_confidence_interval": {"low": low, "high": high}}


def _bar(options: Namespace) -> bool | None:
    return False if options.quiet else None


def _say(options: Namespace, message: str) -> None:
    if not options.quiet:
        print(f"adaptvr: {message}", file=sys.stderr, flush=True)
