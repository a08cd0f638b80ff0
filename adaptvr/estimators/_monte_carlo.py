"""Plain simulation, the baseline for everything else."""

from adaptvr._estimate import Estimate
from adaptvr._typing import Seed
from adaptvr.approximators._gaussians import Mixture
from adaptvr.estimators._continuous import ordering_of, sample_continuous
from adaptvr.estimators._long_run import by_cycles_if_long_run, centred_estimate, plain_estimate
from adaptvr.estimators._run import Request, run
from adaptvr.estimators._static_run import IndependentSource, sample_evenly
from adaptvr.problems._chain import Chain
from adaptvr.problems._continuous_chain import ContinuousChain
from adaptvr.problems._long_run import LongRun, SteadyState
from adaptvr.problems._static import Static
from adaptvr.sampling._noise_measures import NoiseMeasure
from adaptvr.sampling._proposals import MixtureProposal


def monte_carlo(
    problem: Chain | LongRun | Static | ContinuousChain,
    *,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_seconds: float | None = None,
    sampler: str = "iid",
    rng: Seed = None,
    n_jobs: int | None = None,
    max_path_length: int | None = None,
    ordering: str | None = None,
) -> Estimate:
    """Average the total cost ``Σ discount**j · cost of step j`` over independent paths, or a static problem's function.

    Parameters
    ----------
    problem : Chain, ContinuousChain, SteadyState, MeanHittingTime, RareEvent or Expectation
    n, rtol, atol, max_seconds, rng, n_jobs, max_path_length, ordering
        As for `importance_sampling`.
    sampler : {"iid", "sobol"}
        Where the random numbers come from. Scrambled Sobol points are for static problems and continuous chains.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> result = av.monte_carlo(av.models.birth_death(0.5, 4), n=100_000, rng=0)
    >>> round(result.mean, 2)
    0.25
    """
    order = ordering_of(problem, sampler, ordering, ("iid", "sobol") if isinstance(problem, Static) else ("iid",))
    request = Request.of(n, rtol, atol, max_seconds, rng, n_jobs, max_path_length)
    if isinstance(problem, ContinuousChain):
        return request.finish(sample_continuous(problem, NoiseMeasure(), "plain Monte Carlo", request, order))
    if isinstance(problem, Static) and sampler == "sobol":
        plain = MixtureProposal(Mixture.standard(problem._dimension))
        return request.finish(sample_evenly(problem, plain, "scrambled Sobol points", request))
    if isinstance(problem, Static):
        return request.finish(run(IndependentSource(problem), request.goal, request.rng, request.budget))
    if isinstance(problem, SteadyState):
        return request.finish(centred_estimate(problem, request, None, "plain Monte Carlo"))
    return request.finish(by_cycles_if_long_run(problem, request, plain_estimate))
