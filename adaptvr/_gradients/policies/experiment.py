"""Policy-gradient estimators side by side, for a frozen policy and on shared episodes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from adaptvr._base.arguments import generator, whole_number
from adaptvr._base.budget import Budget
from adaptvr._base.calls import entry_point, is_interrupted, report_interrupt, until_interrupt
from adaptvr._base.estimate import warn
from adaptvr._base.typing import Seed
from adaptvr._gradients.policies.comparison_table import PolicyComparison, VarianceSplit
from adaptvr._gradients.policies.policy_gradient import training_size
from adaptvr._gradients.policies.policy_options import USUAL_METHODS, PolicyOptions
from adaptvr._gradients.policies.rollouts import Rollouts
from adaptvr._gradients.policies.tuning import MOST_TRAINING_EPISODES

Method = str | Mapping[str, Any] | Callable[..., Any]


@entry_point
def compare_policy_gradients(
    env: Any,
    policy: Any,
    methods: Sequence[Method] | Mapping[str, Method] = USUAL_METHODS,
    *,
    horizons: Sequence[int] | None = None,
    episodes: int = 200,
    seeds: int = 5,
    discount: float = 1.0,
    training_episodes: int | None = None,
    rng: Seed = None,
    group_size: int = 1,
    exact: ArrayLike | None = None,
    split: bool | int = True,
) -> PolicyComparison:
    """Measure each method's bias, variance, signal-to-noise ratio and cost, with intervals over seeds.

    On each seed all the methods get the same episodes, and their controls are trained on the same other ones. The
    figures are over the trainable weights. The truth is `exact`, or the task's ``exact_gradient(policy, discount)`` if
    it has one. Otherwise each method is compared with the least noisy other unbiased one, on the same episodes.

    Parameters
    ----------
    env : environment or Rollouts, or with `horizons` a function from a horizon to one
        An environment is anything that `policy_gradient` takes. Stored rollouts are cut into one part for each seed,
        and the other parts train its controls.
    policy, discount, training_episodes, rng, group_size
        As for `policy_gradient`.
    methods : sequence, or mapping from labels, optional
        Each is a name that `policy_gradient` takes; or a dict of "method", "control", "gae_lambda", "bootstrap" and
        "discount_steps"; or your own function. ``f(rollouts)`` returns weights for the scores, as `advantages` does.
        ``f(rollouts, module)`` may return each episode's objective, whose gradient in that module is the estimate.
    horizons : sequence of int, optional
    episodes : int, optional
        The number of episodes to run for each seed.
    seeds : int, optional
        At least 3.
    exact : array_like, optional
        The true gradient.
    split : bool or int, optional
        Whether to split the variance of "baseline" into the parts of the states, the actions and the rest of the
        trajectory (Tucker et al., 2018). A number says from how many steps for each seed, by default one for each
        episode. Each costs two more episodes.

    Returns
    -------
    table
        A row for each horizon and method, with `squared_bias`, `variance`, `mse`, `signal_to_noise` and `seconds`. Each
        of those has a `mean` and a `half_width`. Its `split` is a table with a row for each horizon. Both have
        `to_pandas`.

    Examples
    --------
    >>> policy = av.models.gaussian_policy([[-0.3]], 0.5)
    >>> tasks = lambda horizon: av.models.LinearQuadratic([[0.9]], [[1.0]], horizon)
    >>> table = av.compare_policy_gradients(tasks, policy, ["reinforce", "trajectory"], horizons=[3, 6], seeds=3, rng=0)
    >>> [(row.horizon, row.method) for row in table][:2], table[0].variance.mean > 10 * table[1].variance.mean
    ([(3, 'reinforce'), (3, 'trajectory')], True)
    """
    from adaptvr._base.torch import differentiating
    from adaptvr._gradients.policies.bench import Bench
    from adaptvr._gradients.policies.contenders import contenders

    plain, named = PolicyOptions("reinforce", discount, group_size=group_size), contenders(methods, discount)
    count = whole_number("episodes", episodes, 2 * group_size) // group_size * group_size
    repeats, stream = whole_number("seeds", seeds, 3), generator(rng)
    if not named or (horizons is not None and not callable(env)):
        raise ValueError("Give at least one method; and with `horizons`, a function from a horizon to an environment.")
    if exact is not None and horizons is not None:
        raise ValueError("`exact` is the gradient of one task, so leave out `horizons`.")
    rows, splits, (names, choices) = [], [], map(list, zip(*named, strict=True))
    for horizon in [None] if horizons is None else horizons:
        if is_interrupted():
            break
        task = env if horizon is None else env(whole_number("horizons", horizon))
        is_stored = isinstance(task, Rollouts)
        training = training_size(training_episodes, MOST_TRAINING_EPISODES if is_stored else count)
        usual = len(task) // repeats if is_stored else count
        branches = usual * split if isinstance(split, bool) else whole_number("split", split, 0)
        with differentiating():
            bench = Bench.of(task, policy, choices, plain, exact, repeats, count, training, branches)
            with until_interrupt(), Budget.of().in_force():
                for own in stream.spawn(repeats):
                    bench.run_seed(own)
        if len(bench.results) < 3:
            break
        rows += bench.rows(horizon or getattr(task, "horizon", None), names)
        splits += bench.split(rows[-1].horizon)
    if rows and report_interrupt():
        warn("The comparison was interrupted, so it has fewer horizons or seeds than were asked for.")
    table = PolicyComparison(rows)
    table.split = VarianceSplit(splits)
    return table
