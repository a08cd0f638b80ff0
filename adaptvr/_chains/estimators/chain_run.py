"""The steps that every estimator on a chain shares: enumerate it if it is small, choose a walk, and sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from adaptvr._approximators.table import Table
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._chains.estimators.evidence import Findings, examined
from adaptvr._chains.estimators.path_source import PathSource
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.problems.horizon import require_chain
from adaptvr._chains.problems.listing import enumerate_states
from adaptvr._chains.sampling.batch_walk import BatchWalk
from adaptvr._chains.sampling.dead_ends import stopping_at_dead_ends
from adaptvr._chains.sampling.jump_walk import JumpWalk
from adaptvr._chains.sampling.measures import Measure, Plain, ZeroVariance
from adaptvr._chains.sampling.plain_walk import PlainWalk, has_compiled_walk
from adaptvr._chains.sampling.reward_walk import RewardWalk
from adaptvr._chains.sampling.table_walk import TableWalk
from adaptvr._chains.sampling.window_walk import WindowWalk
from adaptvr._sampling.ensemble import PayingPaths
from adaptvr._sampling.request import Request
from adaptvr._sampling.run import run

QUICKLY_ENUMERATED = 100_000  # Chains of up to this many states are enumerated by default.


@dataclass(frozen=True)
class ChainRun:
    """A chain that is ready to sample. Its `graph` is None if it has too many states to enumerate."""

    chain: Chain
    graph: StateGraph | None
    request: Request
    seeks_unseen: bool = True  # A rough figure can do without the final check.
    has_windows: bool = False

    @classmethod
    def on(cls, problem: object, request: Request, approximator: object = None) -> ChainRun:
        chain = require_chain(problem)
        # A chain that has been tabulated once can be enumerated again.
        tabulated = len(approximator.states_) if isinstance(approximator, Table) and approximator._is_fitted else 0
        graph = enumerate_states(chain, max(QUICKLY_ENUMERATED, 4 * tabulated), request.budget.share(0.5), tabulated)
        return cls.unlisted(chain, request) if graph is None else cls(chain, graph, request)

    @classmethod
    def unlisted(cls, chain: Chain, request: Request) -> ChainRun:
        return cls(stopping_at_dead_ends(chain, request.budget), None, request)

    def examined(
        self, measure: Measure, rng: np.random.Generator, earlier: PayingPaths | None = None, is_foreign: bool = True
    ) -> Findings:
        return examined(self.chain, walk_on(self.chain, self.graph, measure), self.request, rng, earlier, is_foreign)

    def sample(self, measure: Measure, method: str, found: Findings | None = None) -> Estimate:
        """The measure is examined first, unless that has been done and `found` is given."""
        if self.graph is not None and not self.graph.branches.costs.any():
            method = "exact: every reachable state was listed, and none leads to the target or to any cost"
            return Estimate(_Figures(0.0, 0.0, 0.0), n=0, method=method)
        walk = walk_on(self.chain, self.graph, measure)
        found = found or examined(self.chain, walk, self.request, self.request.spare_rng(), None)
        if self.has_windows:
            walk = WindowWalk.around(self.chain, walk)
        return self._sampled(walk, self.request, method, found)

    def _sampled(self, walk: BatchWalk | TableWalk, request: Request, method: str, found: Findings) -> Estimate:
        longest = request.max_length or walk.default_max_length
        # Compiled paths that score 0 or 1 have no rare branches to check.
        is_binary = walk.is_compiled and self.chain._largest_value == 1
        source = PathSource(self.chain, walk, longest, method, seeks_unseen=self.seeks_unseen and not is_binary)
        return self._sampled_from(source, request, found)

    def _sampled_from(self, source: PathSource, request: Request, found: Findings) -> Estimate:
        if self.has_windows:  # What the evidence says depends on how far the families reached, which the source knows.
            source = replace(source, evidence=found.evidence)
            request = replace(request, goal=replace(request.goal, has_rival=True))
        elif found.evidence is not None:
            request = request.checked_by(found.evidence.accounted_for)
        result = run(source, request.goal, request.rng, request.budget)
        return replace(result, modes=found.modes)._with_warnings(*found.warnings)


def walk_on(chain: Chain, graph: StateGraph | None, measure: Measure) -> BatchWalk | TableWalk:
    """The fastest walk that suits the chain and the measure. All draw the same distribution of paths."""
    if graph is not None:
        return TableWalk(graph, measure)
    if chain._has_fixed_jumps and isinstance(measure, ZeroVariance) and chain.discount == 1:
        return JumpWalk(chain, measure)
    general: type[BatchWalk] = RewardWalk if chain._has_deadline and chain._pays_for_time else BatchWalk
    is_simple = chain.discount == 1 and not chain._has_step_limit and chain._window is None
    if isinstance(measure, Plain) and ((chain._untimed._has_single_steps and is_simple) or has_compiled_walk(chain)):
        return PlainWalk(chain, measure, general=general)
    return general(chain, measure)
