"""The command line's options and help."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import adaptvr
from adaptvr._command_line import commands
from adaptvr._command_line.models import catalogue

STATUSES = """exit status:
  0  done, and the result is reliable     2  wrong usage
  1  failed                               3  done, but the result is unreliable"""
MODELS = """ready-made models:
{}

A value is a number, a list such as [0.45,0.45], a word, a SciPy distribution such as 'expon(scale=2)', or a
ready-made model such as 'three_type_system(6,0.01)'."""
EXAMPLES = {
    "estimate": """adaptvr estimate tandem_queues arrival_rate=0.1 service_rates=[0.45,0.45] level=100
  adaptvr estimate cluster.prism N=16 --property 'P=? [ F<=10 !"minimum" ]'
  adaptvr estimate dimer.xml --mean P2 --time 10
  adaptvr estimate my_model.py:outbreak size=500 --rtol 0.02 --json
  adaptvr estimate three_type_system components=6 epsilon=0.02 --using system.safetensors""",
    "train": """adaptvr train three_type_system components=6 epsilon=0.01 -o system.safetensors
  adaptvr train three_type_system components=6 epsilon=0.001:0.1 -o family.safetensors   # a whole range
  adaptvr train my_model.py:outbreak -o outbreak.safetensors --checkpoint run.safetensors --max-seconds 3600""",
    "inspect": "adaptvr inspect system.safetensors",
    "stein": """adaptvr stein output_*.csv diagnostic_*.csv
  adaptvr stein draws.csv.gz --of mu tau --json""",
}

SHORT_FORMS = {"estimate": {"--t": "--traceback"}, "stein": {"--d": "--decimal"}}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"adaptvr: error: {message}. See `{self.prog} --help`.\n")


def parsed(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    options, others = parser.parse_known_args(_spelt_out(sys.argv[1:] if arguments is None else arguments))
    if others and (not hasattr(options, "parameters") or any(own.startswith("-") for own in others)):
        parser.error(f"unrecognized arguments: {' '.join(others)} (a model's parameters are written name=value)")
    if others:  # parameters that came after an option
        options.parameters += others
    return options


def _spelt_out(arguments: Sequence[str]) -> list[str]:
    """Options may be cut short, and scripts may rely on short forms that later options have made ambiguous."""
    forms = SHORT_FORMS.get(arguments[0], {}) if arguments else {}
    return [forms.get(name, name) + sign + value for name, sign, value in (own.partition("=") for own in arguments)]


def _parser() -> _Parser:
    description = "Monte Carlo estimates with learned variance reduction, and error bars that say when to doubt them."
    style: Any = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = _Parser("adaptvr", description=description, epilog=STATUSES, **style)
    parser.add_argument("--version", action="version", version=f"adaptvr {adaptvr.__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary, add_options in (
        ("estimate", "learn a sampler or a control for a model, and estimate with it", _estimate_options),
        ("train", "train an approximator for a model, and save it", _train_options),
        ("inspect", "say what a checkpoint holds", _inspect_options),
        ("stein", "better means from MCMC draws and their scores", _stein_options),
    ):
        models = [MODELS.format(catalogue())] * (name in ("estimate", "train"))
        epilog = "\n\n".join([f"examples:\n  {EXAMPLES[name]}", *models, STATUSES])
        own = subparsers.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".",
                                    epilog=epilog, **style)  # fmt: skip
        add_options(own.add_argument)
        own.add_argument("--json", action="store_true", help="print the result as one JSON object")
        own.add_argument("--traceback", action="store_true", help="show an error's whole traceback")
        own.set_defaults(run=getattr(commands, name))
    return parser


def _model_options(add: Any) -> None:
    add(
        "model",
        help="a PRISM, JANI or SBML file; a ready-made model; or my_model.py:name, where name is a problem or a "
        "function that returns one",
    )
    add("parameters", nargs="*", metavar="name=value", default=[], help="the model's parameters or constants")
    add("--property", metavar="TEXT", help="for a model file: a property in PRISM's syntax, or a stored one's name")
    add("--properties", metavar="FILE", help="a file of properties in PRISM's syntax")
    add("--mean", metavar="EXPRESSION", help="in place of a property: this expression's mean at --time")
    add("--time", type=float, metavar="T", help="the time for --mean; inf for the long run")
    add("--max-seconds", type=float, metavar="S", help="a limit on time, training included")
    add("--max-evaluations", type=float, metavar="N", help="a limit on steps simulated, or on points evaluated")
    add("--seed", "--rng", type=int, help="for a result that can be repeated")
    add("--quiet", "-q", action="store_true", help="show no progress on standard error")


def _estimate_options(add: Any) -> None:
    _model_options(add)
    add("--rtol", type=float, help="the 95%% interval's half-width to reach, over the mean (default: 0.01)")
    add("--atol", type=float, help="the same, in absolute terms")
    add("--using", metavar="FILE", help="sample with this checkpoint, and train nothing")
    add("-n", type=float, help="with --using, the number of samples, in place of a tolerance")
    add("--save", metavar="FILE", help="keep what was trained")
    add("--jobs", type=int, metavar="N", help="workers for sampling; -1 for all cores")


def _train_options(add: Any) -> None:
    _model_options(add)
    add("--output", "-o", required=True, metavar="FILE", help="the checkpoint to write")
    add("--approximator", choices=commands.APPROXIMATORS, help="by default, one that suits the model")
    add("--trainer", choices=commands.TRAINERS, help="by default, one that suits the approximator")
    add("--purpose", choices=("importance_sampling", "control_variate"), help="by default the first")
    add("--max-steps", type=int, metavar="N")
    add("--from", dest="start", metavar="FILE", help="fine-tune this checkpoint")
    add("--checkpoint", metavar="FILE", help="write the run here as it goes, and resume from it if it exists")


def _inspect_options(add: Any) -> None:
    add("file", help="a checkpoint; none of your code is needed")


def _stein_options(add: Any) -> None:
    add(
        "files", nargs="+", metavar="FILE", help="CmdStan's output and diagnostic files; or a table of draws and scores"
    )
    add("--diagnostics", nargs="+", metavar="FILE", help="the diagnostic files, if you prefer to give them apart")
    add("--of", nargs="+", metavar="NAME", help="what to average (default: all of Stan's, or a table's coordinates)")
    add("--max-seconds", type=float, metavar="S", help="a limit on the time for fitting")
    add("--samples", nargs="+", metavar="COLUMN", help="a table's coordinates, if their scores are not named score_x")
    add("--scores", nargs="+", metavar="COLUMN", help="their scores, in the same order")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, if the file leaves a doubt")
    add("--encoding", help="the file's encoding, if it leaves a doubt")
    add("--seed", "--rng", type=int, help="for a result that can be repeated")
    add("--save", metavar="FILE", help="keep the fitted control")
