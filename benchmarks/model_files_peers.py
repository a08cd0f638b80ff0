"""The rivals for model_files.py. They need `pip install stormpy gillespy2 scons`. The first two are under the GPL."""

import json
import math
import multiprocessing
import os
import re
import resource
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Outcome(NamedTuple):
    answer: float
    seconds: float
    failure: str = ""


def storm_answer(path, constants, property, is_sound=False):
    """With default settings. The model is built for this property alone, so its target states are not expanded."""
    import stormpy

    if always := re.fullmatch(r"P=\? \[ G(\S+) (.*) \]", property):  # It cannot read a bound on G.
        return 1 - storm_answer(path, constants, f"P=? [ F{always[1]} !({always[2]}) ]", is_sound)
    if str(path).endswith(".jani"):
        program, stored = stormpy.parse_jani_model(str(path), property_filter=None if "[" in property else {property})
        properties = stormpy.parse_properties(property, program) if "[" in property else stored
    else:
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
        properties = stormpy.parse_properties(property, program)
    if constants:  # As text, an integer will do for a real number.
        given = ",".join(f"{name}={json.dumps(own)}" for name, own in constants.items())
        program, properties = stormpy.instantiate_constants(program, given, properties)
    model = stormpy.build_model(program, properties)
    settings = {"environment": stormpy.environments.sound()} if is_sound else {}
    result = stormpy.model_checking(model, properties[0], only_initial_states=True, **settings)
    return float(result.get_value(next(iter(model.initial_states))))


def _serve(connection, gigabytes):
    import stormpy  # noqa: F401 (It is loaded before any clock starts.)

    resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 2**30),) * 2)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Its log would break up the tables.
    connection.send("ready")
    while True:
        arguments, started = connection.recv(), time.perf_counter()
        try:
            answer, failure = storm_answer(*arguments), ""
        except Exception as error:
            is_full = isinstance(error, MemoryError) or "bad_alloc" in str(error)
            answer, failure = math.nan, "out of memory" if is_full else f"refused: {' '.join(str(error).split())[:150]}"
        connection.send((answer, time.perf_counter() - started, failure))


class Storm:
    """It runs in a child process, which is replaced if it passes a limit or dies."""

    def __init__(self, seconds, gigabytes):
        self.seconds, self.gigabytes, self.child = seconds, gigabytes, None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.child is not None:
            self.child.kill()
            self.child.join()
            self.child = None

    def __call__(self, *arguments):
        if self.child is None:
            context = multiprocessing.get_context("spawn")
            self.connection, theirs = context.Pipe()
            self.child = context.Process(target=_serve, args=(theirs, self.gigabytes), daemon=True)
            self.child.start()
            theirs.close()
            self.connection.recv()
        self.connection.send(arguments)
        started, failure = time.perf_counter(), "out of time"
        try:
            if self.connection.poll(self.seconds):
                return Outcome(*self.connection.recv())
        except (EOFError, ConnectionError):
            failure = "crashed"
        seconds = time.perf_counter() - started
        self.__exit__()
        return Outcome(math.nan, seconds, failure)


def gillespy_solver(path, end):
    """Its solver in C++, which reports only the first and last state, and the seconds to read and compile it."""
    import gillespy2
    import SCons

    # It runs `scons` as a program, which `pip install --target` leaves off the path.
    os.environ["PATH"] += os.pathsep + str(Path(SCons.__file__).parents[1] / "bin")
    started = time.perf_counter()
    model, _ = gillespy2.import_SBML(str(path))
    model.timespan(gillespy2.TimeSpan([0.0, end]))
    return gillespy2.SSACSolver(model=model), time.perf_counter() - started


if __name__ == "__main__":  # This is Storm as a whole process.
    print(storm_answer(*json.loads(sys.argv[1])))
