"""Models from PRISM, JANI and SBML files, beside the model checker Storm and the simulator GillesPy2.

    python benchmarks/model_files.py cases FOLDER [--only REGEX] [--seed S] [--storm] [--processes]
    python benchmarks/model_files.py repeat FILE PROPERTY [name=value ...]
    python benchmarks/model_files.py random FIRST COUNT
    python benchmarks/model_files.py steps FOLDER

A FOLDER holds models and a cases.json, which is a list. A case has a "file", and either "constants", a "property" and
its "answer", or for SBML a "species", a "time", the "mean" then, and "has_events".
"""

import argparse
import json
import math
import re
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

from model_files_peers import Storm

import adaptvr as av

sys.path.append(str(Path(__file__).parent.parent / "tests" / "model_files"))

RTOL = 0.01
TINY = "{} module m x : [0..3] init 1; [] x>0 & x<3 -> 0.4 : (x'=x+1) + 0.6 : (x'=x-1); endmodule"
WHOLE_PROCESS = """
import json, sys, adaptvr as av
path, constants, property = json.loads(sys.argv[1])
print(av.estimate(av.read_model(path, constants).query(property), rtol=0.01, rng=0).mean)
"""


def warm_up(storm=None):
    """Compiles the kernels, or loads them."""
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("dtmc", "ctmc"):
            (path := Path(folder, "tiny.prism")).write_text(TINY.format(kind))
            for own in ("P=? [ F x=3 ]", "P=? [ F<=5 x=3 ]", "S=? [ x=3 ]", "T=? [ F x=0 | x=3 ]"):
                av.estimate(av.read_model(path).query(own), rtol=RTOL, rng=0)
                if storm:
                    storm(path, {}, own)


def name_of(case):
    constants = ",".join(f"{name}={own}" for name, own in case.get("constants", {}).items())
    asked = case.get("property") or f"{case['species']} at {case['time']}"
    return " ".join(filter(None, [case["file"], constants, asked]))


def row(*cells):
    print("| " + " | ".join(str(own).replace("|", "\\|") for own in cells) + " |", flush=True)


def error_of(found, answer):
    return 0.0 if found == answer else abs(found - answer) / abs(answer or 1)


def meets_goal(seconds, theirs):
    """None where there is no goal, or Storm was stopped too soon to tell."""
    if theirs.failure.startswith("refused"):
        return None
    if theirs.failure == "out of time":
        return seconds <= theirs.seconds / 10 if theirs.seconds >= 120 else None
    if theirs.failure:  # It would never finish.
        return True
    if theirs.seconds < 10:
        return seconds <= 2 * theirs.seconds + 1
    return seconds <= theirs.seconds / 10 if theirs.seconds > 120 else None


def our_answer(path, case, options):
    """The cells of its row after the time, and what is wrong with it."""
    try:
        model = av.read_model(path, case.get("constants"))
        problem = model.query(case["property"]) if "property" in case else model.mean(case["species"], case["time"])
        result = av.estimate(problem, rtol=RTOL, max_seconds=options.limit, rng=options.seed)
    except ValueError as error:
        return ["refused", "", "", error], "refused"
    error = error_of(result.mean, case["answer"] if "answer" in case else case["mean"])
    width = error_of(result.confidence_interval().high, result.mean) if math.isfinite(result.mean) else 0.0
    # Twice the tolerance is about four standard errors.
    fault = result.status if result.status != "ok" else "" if error <= 2 * RTOL else f"off by {error:.2g}"
    return [result.status, f"{error:.1e}", f"{width:.1e}", result.method], fault


def cases(options):
    chosen = [
        own for own in json.loads((options.folder / "cases.json").read_text()) if options.only.search(name_of(own))
    ]
    if options.processes:
        return processes(options.folder, chosen)
    header = ["Case", "Seconds", "Status", "Relative error", "Relative 95% half-width", "Method"]
    row(*(header := header + ["Storm, s", "Its error", "Goal"] * options.storm))
    row(*["---"] * len(header))
    losses, goals = [], Counter()
    with Storm(options.storm_limit, options.storm_memory) as storm:
        warm_up(storm if options.storm else None)
        for case in chosen:
            path, started = options.folder / case["file"], time.perf_counter()
            cells, fault = our_answer(path, case, options)
            seconds, faults = time.perf_counter() - started, [fault] * bool(fault)
            if options.storm and "property" in case:
                theirs = storm(path, case["constants"], case["property"])
                is_met = meets_goal(seconds, theirs)
                goals[goal := "missed" if fault or is_met is False else "met" if is_met else "none"] += 1
                cells += [
                    f"{theirs.seconds:.2f}",
                    theirs.failure or f"{error_of(theirs.answer, case['answer']):.1e}",
                    goal,
                ]
                faults += [f"{seconds:.2f} s against Storm's {theirs.seconds:.2f} s"] * (is_met is False)
            row(name_of(case), f"{seconds:.2f}", *cells)
            losses += [f"- {name_of(case)}: {'; '.join(faults)}"] * bool(faults)
    print(f"\nCases: {len(chosen)}. Losses: {len(losses)}.", *losses, sep="\n")
    if goals:
        print(f"The goal was met in {goals['met']} and missed in {goals['missed']}. None applies in {goals['none']}.")
    return None


def processes(folder, chosen):
    """On the case with the fewest states. The first run of each fills the caches, and is left out."""
    case = min((own for own in chosen if "property" in own), key=lambda own: own.get("states") or math.inf)
    arguments = json.dumps([str(folder / case["file"]), case["constants"], case["property"]])
    print(f"{name_of(case)}\n\n| Whole process | Median of 5, s | Answer |\n|---|---|---|")
    commands = {"adaptvr": ["-c", WHOLE_PROCESS], "stormpy": [Path(__file__).with_name("model_files_peers.py")]}
    for name, command in commands.items():
        seconds = []
        for _ in range(6):
            started = time.perf_counter()
            done = subprocess.run([sys.executable, *command, arguments], capture_output=True, text=True, check=True)
            seconds.append(time.perf_counter() - started)
        row(name, f"{statistics.median(seconds[1:]):.2f}", done.stdout.split()[-1])


def repeat(options):
    constants = {name: json.loads(text) for name, text in (own.split("=", 1) for own in options.constants)}
    results = []
    warm_up()
    for seed in (options.seed, options.seed + 1):
        started = time.perf_counter()
        problem = av.read_model(options.file, constants).query(options.property)
        results.append(own := av.estimate(problem, rtol=RTOL, max_seconds=options.limit, rng=seed))
        seconds = time.perf_counter() - started
        print(f"{own.mean:.6g}, standard error {own.standard_error:.2g}, {own.status}, {seconds:.1f} s: {own.method}")
    first, second = results
    gap, error = abs(first.mean - second.mean), math.hypot(first.standard_error, second.standard_error)
    print(f"The gap is {0 if first.mean == second.mean else gap / error if error else math.inf:.2f} standard errors.")


def is_close(found, answer, slack):
    return found == answer or (math.isfinite(answer) and abs(found - answer) <= slack + 1e-9 * (1 + abs(answer)))


def our_verdict(path, asked, limit):
    try:
        result = av.estimate(av.read_model(path).query(asked.text), rtol=RTOL, max_seconds=limit, rng=0)
    except ValueError as error:
        return "refused", str(error)
    is_right = is_close(result.mean, asked.answer, 4.5 * result.standard_error)
    return result.status if result.status != "ok" else "right" if is_right else "wrong", result.mean


def storms_verdict(storm, path, asked):
    """Its default solver does not bound its error, so a wrong answer is tried again with the sound one."""
    for is_sound in (False, True):
        found = storm(path, {}, asked.for_storm, is_sound)
        if found.failure:
            return found.failure.partition(":")[0], found.failure
        answer = 1 - found.answer if asked.kind in ("G", "W", "R") else found.answer
        if is_close(answer, asked.answer, 1e-6 + 1e-4 * asked.answer):
            return "right only if sound" if is_sound else "right", answer
    return "wrong", answer


def random(options):
    """The answer by brute force is the judge. One model in five has many modules."""
    from random_models import RandomModel

    counts, refusals = Counter(), Counter()
    with tempfile.TemporaryDirectory() as folder, Storm(2, 4) as storm:
        warm_up()
        plain, bracketed = Path(folder, "plain.prism"), Path(folder, "bracketed.prism")
        for seed in range(options.first, options.first + options.count):
            drawn = RandomModel(seed, seed % 5 == 4)
            plain.write_text(drawn.text())
            bracketed.write_text(drawn.text(for_storm=True))
            for number in range(options.properties):
                asked = drawn.property(number)
                ours, theirs = our_verdict(plain, asked, options.limit), storms_verdict(storm, bracketed, asked)
                counts[ours[0], theirs[0]] += 1
                if theirs[0] == "refused":
                    refusals[asked.kind] += 1
                if ours[0] != "right" or theirs[0] not in ("right", "refused"):
                    print(
                        f"RandomModel({seed}, {drawn.is_wide}).property({number}): {asked.text} is {asked.answer:.9g}."
                    )
                    print("  adaptvr: {} ({}). Storm: {} ({}).".format(*ours, *theirs), flush=True)
    print("\n| adaptvr | Storm | Properties |\n|---|---|---|")
    for verdicts, count in counts.most_common():
        row(*verdicts, count)
    print(f"\nStorm's refusals by kind: {dict(refusals.most_common())}")


def steps(options):
    import model_files_steps

    model_files_steps.steps(options)


def parser():
    whole = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands, add = whole.add_subparsers(required=True), {}
    for run in (cases, repeat, random, steps):
        (command := commands.add_parser(run.__name__)).set_defaults(run=run)
        add[run] = command.add_argument
    for run in (cases, steps):
        add[run]("folder", type=Path)
        add[run]("--only", type=re.compile, default="", help="a regular expression, to look for in a case's name")
    for run in (cases, repeat):
        add[run]("--seed", type=int, default=0)
    for run in (cases, repeat, random):
        add[run]("--limit", type=float, default=3 if run is random else None, help="our max_seconds")
    add[cases]("--storm", action="store_true", help="run Storm too")
    add[cases]("--storm-limit", type=float, default=600, help="in seconds")
    add[cases]("--storm-memory", type=float, default=12, help="in GiB of address space")
    add[cases]("--processes", action="store_true", help="time whole fresh processes on the smallest case instead")
    add[repeat]("file")
    add[repeat]("property")
    add[repeat]("constants", nargs="*", metavar="name=value")
    add[random]("first", type=int, help="the first model's seed")
    add[random]("count", type=int, help="of models")
    add[random]("--properties", type=int, default=10, help="for each model")
    add[steps]("--steps", type=float, default=5e7, help="for each model")
    return whole


if __name__ == "__main__":
    warnings.simplefilter("ignore", av.AccuracyWarning)  # The status is reported.
    options = parser().parse_args()
    options.run(options)
