"""`estimate` on a problem that is a sum of parts, each of which needs a method of its own."""

from __future__ import annotations

import math
from dataclasses import replace

from adaptvr._api.dispatch import methods_for
from adaptvr._base.advice import Shortfall
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.problem import Problem
from adaptvr._sampling.request import Request


def estimate_in_parts(parts: tuple[Problem, ...], request: Request) -> Estimate:
    """The first is the usual part. A later one need only be precise beside those before it."""
    goal, results = request.goal, list[Estimate]()
    for number, part in enumerate(parts):
        known, scale = abs(sum(own.mean for own in results)), math.sqrt(len(parts))
        atol = max(goal.atol or 0, known * (goal.rtol or 0)) / scale
        own = replace(goal, rtol=goal.rtol and goal.rtol / scale, atol=atol or None)
        budget = request.budget.share(1 / (len(parts) - number + (number == 0)))
        results.append(methods_for(part).estimate(part, replace(request, goal=own, budget=budget)))
    errors = [own.standard_error for own in results]
    freedom = results[errors.index(max(errors))]._freedom
    figures = _Figures(sum(own.mean for own in results), math.hypot(*errors), 0.0, freedom=freedom)
    count, method = sum(own.n for own in results), "; plus a rare part, by ".join(own.method for own in results)
    doubts = (warning for own in results for warning in own.warnings if not isinstance(warning, Shortfall))
    figures = figures._replace(variance=count * figures.standard_error**2 if count else 0.0)
    return goal.judged(
        Estimate(figures, n=count, method=method, approximator=results[0].approximator)._with_warnings(*doubts)
    )
