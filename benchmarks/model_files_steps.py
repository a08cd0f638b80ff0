"""Plain steps a second on SBML models, for model_files.py."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
from model_files_peers import gillespy_solver

import adaptvr as av
from adaptvr._base.budget import Budget
from adaptvr._chains.estimators.chain_run import walk_on
from adaptvr._chains.sampling.measures import Plain

SHORTEST_PATH = 1000  # With fewer steps, GillesPy2's time would mostly go on reporting each path.


def network(size=25):
    """Four reactions a species: it is made, decays, turns into another, and binds a second to make a third."""
    rng, reactions = np.random.default_rng(0), []
    for own in range(size):
        first, second, third = rng.choice([other for other in range(size) if other != own], 3, replace=False)
        reactions += [([], [own], 20), ([own], [], 0.1), ([own], [first], 0.2), ([own, second], [third], 0.002)]

    def listed(role, species):
        items = "".join(f'<speciesReference species="S{own}" stoichiometry="1" constant="true"/>' for own in species)
        return f"<listOf{role}>{items}</listOf{role}>" * bool(species)

    lines = ['<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model id="network">']
    lines.append('<listOfCompartments><compartment id="cell" size="1" constant="true"/></listOfCompartments>')
    flags = 'hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"'
    species = (f'<species id="S{own}" compartment="cell" initialAmount="50" {flags}/>' for own in range(size))
    lines += ["<listOfSpecies>", *species, "</listOfSpecies><listOfParameters>"]
    for number, (*_, rate) in enumerate(reactions):
        lines.append(f'<parameter id="k{number}" value="{rate * rng.uniform(0.5, 1.5):.4g}" constant="true"/>')
    lines.append("</listOfParameters><listOfReactions>")
    for number, (used, made, _) in enumerate(reactions):
        law = f"<ci>k{number}</ci>" + "".join(f"<ci>S{own}</ci>" for own in used)
        law = f"<apply><times/>{law}</apply>" if used else law
        lines.append(
            f'<reaction id="R{number}" reversible="false" fast="false">{listed("Reactants", used)}'
            f'{listed("Products", made)}<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">{law}</math>'
            "</kineticLaw></reaction>"
        )
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', *lines, "</listOfReactions></model></sbml>"])


def walk_of(path, expression, end):
    walk = walk_on(av.read_model(path).mean(expression, time=end)._chain(), None, Plain(1.0))
    assert walk.is_compiled
    return lambda count: walk.run(count, np.random.default_rng(0), Budget(), 10**12)


def compare(path, end, total):
    """GillesPy2 does not count its steps, so ours stand for them. The means show that both ran the same process."""
    names = av.read_model(path).variables
    run = walk_of(path, "+".join(names), end)  # With every species read, no reaction is dropped.
    if (length := run(20).lengths.mean()) < SHORTEST_PATH:
        return
    run(int(300_000 / length) + 1)  # Machine code is optimised once it has been used enough.
    count, started = max(int(total / length), 2), time.perf_counter()
    paths = run(count)
    ours = paths.lengths.sum() / (time.perf_counter() - started) / 1e6
    solver, compiling = gillespy_solver(path, end)
    started = time.perf_counter()
    results = solver.run(number_of_trajectories=count, seed=1)
    theirs = paths.lengths.sum() / (time.perf_counter() - started) / 1e6
    their_mean = np.mean([sum(own[name][-1] for name in names) for own in results])
    figures = f"{ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} | {compiling:.1f}"
    means = f"{paths.scores.mean():.5g}, {their_mean:.5g}"
    print(f"| {path.name} | {len(solver.model.listOfReactions)} | {length:,.0f} | {figures} | {means} |", flush=True)


def steps(options):
    print("| Model | Reactions | Steps a path | Ours, M/s | GillesPy2, M/s | Ratio | Its compiling, s | Mean totals |")
    print("|---" * 8 + "|")
    for case in json.loads((options.folder / "cases.json").read_text()):
        if not case["has_events"] and options.only.search(case["file"]):  # SSACSolver has no events.
            compare(options.folder / case["file"], float(case["time"]), options.steps)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "generated.xml")).write_text(network())
        compare(path, 100.0, options.steps)
