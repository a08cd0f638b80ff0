"""Warnings name their cause first, say nothing twice, and offer only what the call takes."""

import inspect
import pickle
import re
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import population, queues
from scipy import stats

import adaptvr as av
from adaptvr._base.advice import MORE_SAMPLES, MORE_WORK, Shortfall, Symptom, cut_short, tidied

OPTIONS = {"n", "rtol", "atol", "max_seconds", "max_evaluations", "max_path_length", "particles"}
RARE = av.models.tandem_queues(0.1, [0.2] * 4, 150)
ENDLESS = av.JumpProcess([0, 0], [[1, 0], [0, 1]], lambda x: np.ones((len(x), 2)), lambda x: x[:, 0] < 0)
FAR = av.RareEvent(lambda x: 30 - x.sum(axis=1) - np.sin(40 * x[:, 0]), [stats.norm()] * 5)
HEAVY = av.Expectation(lambda x: x[:, 0], [stats.pareto(1.1)])
NOISY = av.Expectation(lambda x: np.sin(1e3 * x.sum(axis=1)), [stats.norm()] * 5)
UNBOUNDED = av.ContinuousChain([0.0], lambda t, x, z: x + z, lambda x: x[:, 0] > 0, None, stop=lambda x: x[:, 0] > 90)
CALLS = {
    "a rare chain, cut short": partial(av.estimate, RARE, rtol=1e-3, max_evaluations=30_000),
    "a chain that never stops": partial(av.estimate, ENDLESS, max_evaluations=200_000),
    "a rare long run": partial(
        av.estimate, av.SteadyState(queues(*[0.5] * 5), lambda x: population(x) > 60), rtol=0.01, max_evaluations=3e5
    ),
    "a rare event, cut short": partial(av.estimate, FAR, rtol=1e-3, max_evaluations=60),
    "paths that never end": partial(av.estimate, UNBOUNDED, max_evaluations=50_000),
    "no hits": partial(av.monte_carlo, FAR, n=1000),
    "no hits on a chain": partial(av.monte_carlo, RARE, n=1000),
    "a heavy tail": partial(av.monte_carlo, HEAVY, n=5000),
    "a tolerance out of reach": partial(av.monte_carlo, NOISY, rtol=1e-4, max_seconds=0.1),
    "a limit on length": partial(av.monte_carlo, ENDLESS, n=100, max_path_length=20),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.usefixtures("short_listings")
def test_a_warning_can_be_acted_on(name):
    call = CALLS[name]
    with pytest.warns(av.AccuracyWarning) as caught:
        result = call(rng=0)
    text = " ".join(result.warnings)
    assert len(caught) == 1 and str(caught[0].message).endswith(text) and len(result.warnings) <= 3
    sentences = re.split(r"(?<=\.) ", text)
    assert len(set(sentences)) == len(sentences) and f"av.{call.func.__name__}" not in text
    named = OPTIONS & set(re.findall(r"`(\w+)`", text))
    assert named <= set(inspect.signature(call.func).parameters) and MORE_WORK not in text and MORE_SAMPLES not in text
    assert named & set(call.keywords)  # The limit that was met is the one to raise.
    assert not any(own.startswith("The budget ended before") for own in result.warnings[1:])
    assert pickle.loads(pickle.dumps(result)).status == result.status


def test_the_steps_that_a_budget_cut_short_make_one_warning():
    warnings = [Symptom("Few."), cut_short("one"), Shortfall("Short."), "Lost.", cut_short("two"), Symptom("Heavy.")]
    assert tidied(warnings) == ("The budget ended before one, and before two. Allow more work.", "Lost.", "Few.")


KINDS = [Symptom(f"Few. {MORE_SAMPLES}"), Symptom(f"Heavy. {MORE_SAMPLES}"), f"Lost. {MORE_WORK}", cut_short("one")]


@given(st.lists(st.sampled_from([*KINDS, Shortfall(f"Short. {MORE_WORK}"), Shortfall("Shorter.")])))
def test_tidying_keeps_the_status_and_is_done_once(warnings):
    def verdict(own):
        return bool(own), all(isinstance(each, Shortfall) for each in own)

    assert verdict(kept := tidied(warnings)) == verdict(warnings) and tidied(kept) == kept
