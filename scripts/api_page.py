"""Writes docs/api.md from the public names' signatures and docstrings. A test checks that it is up to date."""

import inspect
from pathlib import Path

import adaptvr as av

PAGE = Path(__file__).parent.parent / "docs/api.md"
INTRODUCTION = """# API

Every public name, with its arguments. `help(av.name)` has the parameters, the formula and an example. Programs that use
these names keep working in later releases; everything else is private.
"""
GROUPS = {
    "problems": "Problems",
    "approximators": "Approximators",
    "training": "Training",
    "estimators": "Estimators",
    "gradients": "Gradients",
    "": "The automatic choice, results and tools",
    "plot": "`av.plot`",
    "models": "`av.models`",
}


def row(name, value):
    try:
        parameters = [own.replace(annotation=own.empty) for own in inspect.signature(value).parameters.values()]
        signature = str(inspect.Signature(parameters))
    except ValueError:  # a warning has none
        signature = ""
    signature = "" if "(_" in signature else signature
    summary = " ".join(inspect.getdoc(value).split("\n\n")[0].split()).replace("``", "`").replace("|", "\\|")
    return f"| `{name}{signature}` | {summary} |"


def page():
    rows = {group: [] for group in GROUPS}
    for module in (av, av.plot, av.models):
        for name in sorted(module.__all__):
            if not inspect.ismodule(value := getattr(module, name)):
                folder = value.__module__.split(".")[1]
                rows[folder if folder in GROUPS else ""].append(row(name, value))
    sections = (
        "\n".join([f"\n## {GROUPS[group]}\n", "| Name | Summary |", "|---|---|", *own, ""])
        for group, own in rows.items()
    )
    return INTRODUCTION + "".join(sections)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
