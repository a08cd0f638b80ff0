"""Runs a gradient method for an error bar, or for a training loop. Importing this imports torch."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike

from adaptvr._base.advice import cut_short
from adaptvr._base.arguments import finite_array
from adaptvr._base.budget import BudgetExhausted
from adaptvr._base.calls import until_interrupt
from adaptvr._base.estimate import Estimate
from adaptvr._base.torch import differentiating, numbers, seeded
from adaptvr._gradients.direct_terms import OUTSIDE_THE_GRAPH, DirectUse, depends
from adaptvr._gradients.estimators import METHODS, Lax, Method, Score
from adaptvr._gradients.jacobians import MOST_COLUMNS, jacobian
from adaptvr._gradients.laws import Law, Model, Tensor
from adaptvr._gradients.options import Options
from adaptvr._gradients.second_order import guarded
from adaptvr._gradients.tuning import (
    FEWEST_PILOT_DRAWS,
    LOOP_PILOT_DRAWS,
    MOST_CALLS_BETWEEN_REFITS,
    MOST_PILOT_DRAWS,
    REFIT_GROWTH,
)
from adaptvr._sampling.request import Request
from adaptvr._sampling.run import no_estimate, run
from adaptvr._sampling.vector_source import Samples, VectorSource

MOST_PARAMETERS = 100_000
NUMBERS_AT_ONCE, LARGEST_CHUNK = 1_000_000, 50_000


def as_parameters(parameters: Tensor | ArrayLike) -> Tensor:
    """A copy that is cut off from the caller's graph."""
    if isinstance(parameters, torch.Tensor):
        if parameters.device.type != "cpu":
            raise ValueError("`parameters` must be on the CPU. Pass `parameters.cpu()`.")
        own = (
            parameters.detach().clone() if parameters.is_floating_point() else parameters.to(torch.get_default_dtype())
        )
    else:
        own = torch.tensor(finite_array("parameters", parameters), dtype=torch.float64)
    if not own.isfinite().all() or not 0 < own.numel() <= MOST_PARAMETERS:
        raise ValueError(f"`parameters` must be from 1 to {MOST_PARAMETERS:,} finite numbers.")
    return own.requires_grad_()


def estimated(model: Model, given: Tensor | ArrayLike, options: Options, request: Request) -> Estimate:
    """Prepare the method on pilot draws, then sample its gradients until the request's goal is met."""
    with differentiating(), request.budget.in_force():
        parameters = as_parameters(given)
        # With the caller's own tensor, the graph also shows what the function does with it.
        parameters = given if isinstance(given, Tensor) and given.requires_grad else parameters
        model.function = direct = DirectUse(model.function, given)
        result = no_estimate(tuple(parameters.shape))
        with until_interrupt(), contextlib.suppress(BudgetExhausted):
            with seeded(request.rng.integers(2**63)):
                method, doubts = _prepared(model, parameters, options, request)
            method.is_direct = bool(direct.is_in_graph)
            result = run(_source(method, parameters), request.goal, request.rng, request.budget)
            control = method.control if isinstance(method, Lax) else None
            result = replace(result, approximator=control)._with_warnings(
                *[OUTSIDE_THE_GRAPH] * direct.is_unseen, *doubts
            )
    request.budget.record(model.evaluations)
    return result


def _prepared(model: Model, parameters: Tensor, options: Options, request: Request) -> tuple[Method, list[str]]:
    """The method, and any doubts. If it cannot be prepared in time, the plain score function takes over if it can."""
    goal, budget, law = request.goal, request.budget, model.law(parameters)
    if options.method != "finite_difference" and not _depends(law, parameters):
        raise ValueError(
            "The distribution does not depend on `parameters` in torch's graph. Build it from the tensor that "
            '`distribution` is given, with no `.item()`, NumPy or torch.tensor(...); or use "finite_difference".'
        )
    if options.method == "finite_difference" and _depends(model.law(parameters.detach()), parameters):
        raise ValueError("`distribution` must use only the tensor that it is given, as finite differences move that.")
    method, doubts = METHODS[options.method](model, options, request.rng), []
    planned = goal.n or min(4 / min(goal.rtol or math.inf, goal.atol or math.inf, 0.02) ** 2, 1e8)
    size = np.clip(planned / 4, FEWEST_PILOT_DRAWS, MOST_PILOT_DRAWS)
    try:
        with budget.share(0.6).in_force():
            method.prepare(parameters, int(size), planned)
    except BudgetExhausted:
        if isinstance(method, Score):
            method = Score(model, Options("score"), request.rng)
        elif options.method == "pathwise":
            doubts.append(cut_short("`function` was checked for jumps"))
        else:
            raise
    budget.reprieve()
    return method, doubts


def _source(method: Method, parameters: Tensor) -> VectorSource:
    def sample(count: int, rng: np.random.Generator) -> Samples:
        with seeded(rng.integers(2**63)):
            own = method.terms(parameters, count, is_checked=True)
        if own.rows is None:
            rows = jacobian(own.terms + own.values, parameters)
        else:
            rows = own.rows + jacobian(own.values, parameters) if depends(own.values, parameters) else own.rows
        if not np.isfinite(rows).all():
            raise ValueError("A gradient was NaN or infinite. Look for a sqrt, log or where at the edge of its range.")
        zeros = None if own.zeros is None else jacobian(own.zeros, parameters)
        return Samples(rows, 0, own.biases, zeros, outcomes=numbers(own.values) if isinstance(method, Score) else None)

    law = method.model.law(parameters)
    width = max((law.batch_shape + law.event_shape).numel(), parameters.numel())
    chunk = MOST_COLUMNS if parameters.numel() > MOST_COLUMNS else min(max(NUMBERS_AT_ONCE // width, 8), LARGEST_CHUNK)
    rounding = 10 * torch.finfo(parameters.dtype).eps + 1e-9 * isinstance(method, Lax)
    shape = tuple(parameters.shape)
    return VectorSource(sample, shape, method.name, chunk, method.if_not_zero, rounding, may_be_unseen=True)


def _depends(law: Law, parameters: Tensor) -> bool:
    """Whether torch's graph connects the distribution to the parameters."""
    return depends(law.rsample((1,)) if law.has_rsample else law.log_prob(law.sample((1,))), parameters)


class Repeated:
    """A method for a loop. What it learns is fitted again as the parameters move, less and less often."""

    def __init__(self, model: Model, options: Options, count: int, rng: np.random.Generator) -> None:
        self.method: Method = METHODS[options.method](model, options, rng)
        self.count, self.calls, self.next_fit = count, 0, 0

    def __call__(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The surrogate loss, and the function's values."""
        method = self.method
        with seeded(method.rng.integers(2**63)):
            if self.calls >= self.next_fit or method.options.method == "finite_difference":
                with differentiating():
                    # An optimiser averages away noise but not bias, so a difference's step is sized for all the calls.
                    method.prepare(
                        as_parameters(parameters), max(LOOP_PILOT_DRAWS, self.count), self.count * (self.calls + 1)
                    )
                self.next_fit = min(math.ceil(REFIT_GROWTH * self.calls) + 5, self.calls + MOST_CALLS_BETWEEN_REFITS)
            if method.options.method != "score":
                parameters = guarded(parameters, partial(method.require_second_derivative, parameters))
            own = method.terms(parameters, self.count, is_checked=False)
        self.calls += 1
        # What is added to the values is 0, so the loss keeps their mean while gaining the gradient of `terms`.
        if own.score is None:
            losses = own.values + (own.terms - own.terms.detach())
        else:  # The likelihood ratio itself has the right derivatives of every order (Foerster et al., 2018).
            centred, log_probs = own.score
            ratios = (log_probs - log_probs.detach()).exp()
            losses = own.values + (ratios - 1) * (centred + own.values - own.values.detach())
        return losses.mean().to(parameters.dtype), own.values.detach()
