"""A `Posterior` from each library's fit. Attributes tell them apart, so no library is imported for another's sake."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._mcmc.array_posterior import from_arrays, variables_of
from adaptvr._mcmc.csv_table import tables_in
from adaptvr._mcmc.draws_file import Draws, draws_of
from adaptvr._mcmc.file_chains import Reader
from adaptvr._mcmc.file_posterior import from_draws, from_files
from adaptvr._mcmc.file_text import files_of
from adaptvr._mcmc.posterior import Posterior, flattened
from adaptvr._mcmc.score_columns import DIVERGENT
from adaptvr._mcmc.stan_files import HOW_TO_GET_GRADIENTS
from adaptvr._sampling.draw_arrays import aligned

KINDS = (
    "CmdStan's files, a CmdStanPy fit, ArviZ data with gradients, a NumPyro MCMC, or a table with columns of scores; "
    "or else draws as a dict, an array or a DataFrame, with `scores=`"
)
HOW_TO_STORE_GRADIENTS = (
    "Sample with nutpie, passing `store_gradient=True, store_unconstrained=True`. Or sample with PyMC, passing "
    '`idata_kwargs={"include_transformed": True}`, and give `scores=model`. Or give the unconstrained draws as '
    "`samples=`, and their `scores=`."
)


def posterior_of(fit: Any, diagnostics: Any, samples: Any, scores: Any, reader: Reader) -> Posterior:
    if isinstance(fit, Posterior):
        return fit
    are_names = scores is None or _are_texts(scores)
    if _are_texts(fit) or (isinstance(fit, list | tuple) and not fit):
        if not are_names:
            raise TypeError("With files, `samples` and `scores` are lists of column names.")
        return from_files(fit, diagnostics, reader, samples, scores)
    if hasattr(fit := getattr(fit, "runset", fit), "csv_files"):  # CmdStanPy 1 keeps its files in `runset`.
        if not (diagnostics := diagnostics or [file for file in getattr(fit, "diagnostic_files", None) or () if file]):
            return _from_stan_output(fit.csv_files, reader)
        return from_files(fit.csv_files, diagnostics, reader, None, None)
    if diagnostics is not None:
        raise TypeError("`diagnostics` goes with CmdStan's output files. To set the seed, write `rng=`.")
    if isinstance(fit, Draws):
        return from_draws(fit)
    if hasattr(fit, "get_samples") and hasattr(fit, "last_state"):
        return _from_numpyro(fit)
    if hasattr(fit, "posterior") or (hasattr(fit, "data_vars") and hasattr(scores, "compile_dlogp")):
        return _from_arviz(fit, samples, scores)
    if hasattr(fit, "iloc") and are_names:
        text = fit.to_csv(index=any(fit.index.names), na_rep="nan")
        return from_draws(draws_of(tables_in(Path("the DataFrame"), text, ".")[:1], reader, samples, scores))
    if scores is None:
        raise TypeError(f"`fit` must be {KINDS}. Got {type(fit).__name__}, and no `scores`.")
    return from_arrays(fit, samples, scores)


def _are_texts(given: Any) -> bool:
    entries = given if isinstance(given, list | tuple) and given else [given]
    return all(isinstance(entry, str | os.PathLike) for entry in entries)


def _from_stan_output(files: list[str], reader: Reader) -> Posterior:
    """A fit that was loaded from its output files does not know its diagnostic ones, which may still be there."""
    outputs = reader.tables(files_of("fit", files))
    if not (diagnostics := reader.companions(outputs, "diagnostic_file")):
        raise ValueError(f"This fit has no diagnostic files. {HOW_TO_GET_GRADIENTS}")
    return from_draws(draws_of(outputs + diagnostics, reader, None, None))


def _from_arviz(data: Any, samples: Any, scores: Any) -> Posterior:
    posterior = getattr(data, "posterior", data)
    variables, labels = variables_of(posterior)
    statistics, axes = (
        variables_of(aligned(data.sample_stats, posterior)) if hasattr(data, "sample_stats") else ({}, {})
    )
    if any(own.shape[:2] != next(iter(variables.values())).shape[:2] for own in statistics.values()):
        raise ValueError("`posterior` and `sample_stats` have different draws. Select from both, as with `data.sel`.")
    # PyMC gives a transformed variable a name that ends in two underscores.
    values, names = flattened({name: own for name, own in variables.items() if not name.endswith("__")}, labels)
    flags = [own for name, own in statistics.items() if DIVERGENT.fullmatch(name)]
    if hasattr(scores, "compile_dlogp"):
        unconstrained = [data.unconstrained_posterior] if hasattr(data, "unconstrained_posterior") else []
        found = _from_pymc(scores, [posterior, *unconstrained])
    elif scores is not None:
        found = from_arrays(posterior if samples is None else aligned(samples, posterior), None, scores)
    elif {"unconstrained_draw", "gradient"} <= statistics.keys():
        points, coordinates = statistics["unconstrained_draw"], list(map(str, axes["unconstrained_draw"][0]))
        found = Posterior(points, statistics["gradient"], coordinates, values, names)
    else:
        lacking = " and ".join(f"`{name}`" for name in ("gradient", "unconstrained_draw") if name not in statistics)
        raise ValueError(f"These data lack {lacking} in `sample_stats`. {HOW_TO_STORE_GRADIENTS}")
    return replace(found, values=values, names=names, divergences=int(flags[0].sum()) if flags else None)


def _from_pymc(model: Any, groups: list[Any]) -> Posterior:
    variables: dict[str, Array] = {}
    for group in groups:
        # The model takes each variable's entries in the order of its own labels.
        labels = {axis: list(own) for axis, own in model.coords.items() if own is not None and axis in group.indexes}
        if short := [axis for axis, own in labels.items() if len(own) != len(group.indexes[axis])]:
            raise ValueError(
                f"The draws lack some of the model's {short[0]!r}. Give them all, and choose with `quantities`."
            )
        moved = {axis: own for axis, own in labels.items() if set(own) == set(group.indexes[axis])}
        variables |= variables_of(group.sel(moved))[0]
    names = [variable.name for variable in model.continuous_value_vars]
    inputs = {variable.name: variable.dtype for variable in model.value_vars}
    if missing := [name for name in inputs if name not in variables]:
        raise ValueError(f"The draws lack {missing[0]}, which is on the sampler's scale. {HOW_TO_STORE_GRADIENTS}")
    gradient, (points, coordinates) = model.compile_dlogp(), flattened({name: variables[name] for name in names})
    scores = [
        gradient({name: np.asarray(variables[name][at], dtype) for name, dtype in inputs.items()})
        for at in np.ndindex(points.shape[:2])
    ]
    return Posterior(points, np.reshape(scores, points.shape), coordinates, points, coordinates)


def _from_numpyro(mcmc: Any) -> Posterior:
    """NumPyro keeps only constrained draws, so they are mapped back, and its potential is differentiated there."""
    import jax
    from numpyro.infer.util import unconstrain_fn

    if mcmc.last_state is None:
        raise ValueError("This MCMC has not been run. Call its `run` first.")
    if np.max(getattr(mcmc.last_state, "i", np.inf)) <= mcmc.num_warmup:
        raise ValueError("This MCMC holds only its warm-up. Call its `run` first.")
    kernel, draws = mcmc.sampler, mcmc.get_samples(group_by_chain=True)
    made, model = getattr(kernel, "_potential_fn_gen", None), getattr(kernel, "model", None)
    if (potential := made(*mcmc._args, **mcmc._kwargs) if made else getattr(kernel, "_potential_fn", None)) is None:
        raise ValueError(
            f"The kernel {type(kernel).__name__} has no potential to differentiate. Use NUTS or HMC, or pass the draws "
            "with `scores=`."
        )
    mapped = draws
    if model is not None:
        latent = {name: draws[name] for name in mcmc.last_state.z}
        mapped = _over_draws(jax, lambda draw: unconstrain_fn(model, mcmc._args, mcmc._kwargs, draw), latent)

    def named(tree: Any) -> dict[str, Any]:
        leaves = jax.tree_util.tree_leaves_with_path(tree)
        return {jax.tree_util.keystr(path, simple=True, separator=".") or "x": leaf for path, leaf in leaves}

    (points, coordinates), slopes = flattened(named(mapped)), _over_draws(jax, jax.grad(potential), mapped)
    flags = mcmc.get_extra_fields().get("diverging")
    divergences = None if flags is None else int(flags.sum())
    return Posterior(points, -flattened(named(slopes))[0], coordinates, *flattened(named(draws)), divergences)


def _over_draws(jax: Any, function: Callable[[Any], Any], draws: Any) -> Any:
    """One draw at a time within compiled code, since all at once could take as much memory as draws times data."""
    return jax.lax.map(lambda chain: jax.lax.map(function, chain), draws)
