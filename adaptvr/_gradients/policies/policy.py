"""A user's policy: its actions, and each episode's gradient in its weights. Importing this imports torch."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from adaptvr._base.budget import budget_in_force
from adaptvr._base.threads import ignoring
from adaptvr._base.torch import copied, gradient_of, numbers, seeded, standing_in, trainable
from adaptvr._base.typing import Array
from adaptvr._gradients.laws import Law, Tensor, as_draws, gumbels, log_chances_of
from adaptvr._gradients.policies.action_laws import by_step, choices_of, has_fixed_squash, shape_parts, unsquashed
from adaptvr._gradients.policies.layout import Layout, Leaf
from adaptvr._gradients.policies.memory import Memory
from adaptvr._gradients.policies.policy_forms import CARRYING, PLAIN, SEQUENCE, called, module_and_form

STEPS_AT_ONCE, NUMBERS_AT_ONCE = 20_000, 5_000_000
NOT_A_FUNCTION = (
    "The policy gives other log-probabilities when its actions are scored than when they were drawn, so its gradient "
    "would be wrong. It has randomness of its own such as F.dropout, mixes the rows of a batch, looks at later steps, "
    "or keeps a state outside its own attributes. Use nn.Dropout, which is switched off, and normalise with fixed "
    "statistics. Keep any memory as tensors in the module, or take and return it: `forward(observations, state)`."
)

# From the distribution at some steps, their actions and their number, to tensors with a row for each step.
Reading = Callable[[Law, Tensor, int], Sequence[Tensor]]


class Acted(NamedTuple):
    draws: Tensor  # These are the actions before any squashing.
    actions: Tensor
    log_probs: Array


@dataclass(frozen=True)
class _Original:
    """Tensors that a copy's distribution must not depend on: the original's weights, and what was made from them."""

    tensors: list[Tensor]
    _is_made_again = True


@dataclass
class Policy:
    """A copy of the module in evaluation mode, so that the user's weights, buffers and `.grad` never change.

    Its methods take arrays whose first two axes are the episode and the step, apart from `law` and `act`.
    """

    module: torch.nn.Module
    can_vectorise: bool = True
    takes_indices: bool = False  # It is set if the module refuses whole numbers as floats.
    unchecked: _Original | None = None  # This is kept until the copy has been shown to behave as it must.
    form: str = PLAIN
    layout: Layout | None = None
    memory: Memory | None = None  # Each episode starts from this. It is dropped once it is known not to matter.
    is_recurrent: bool = False  # If so, it is scored step by step.
    unsquashes: bool | None = False  # Whether the draw before a transform is scored; None until the first call.
    choices: int = 0  # Each entry of an action is one of this many choices, or this is 0.
    carried: Any = None  # This is the state that it returned, or the observations that a sequence model has had.

    @classmethod
    def of(cls, given: Any, layout: Layout | None = None, is_shared: bool = False) -> Policy:
        """If it `is_shared`, it is the user's own module, so that a loss reaches their weights."""
        module, form = module_and_form(given)
        foreign: list[Tensor] = [] if is_shared else [*trainable(module)]
        module = module if is_shared else copied(module, foreign, shares_frozen=True).eval()
        return cls(
            module,
            unchecked=_Original(foreign),
            form=form,
            layout=layout,
            memory=Memory(module) if form in (PLAIN, CARRYING) else None,
            unsquashes=None,
        )

    @property
    def dtype(self) -> torch.dtype:
        return next(own for own in self.module.parameters() if own.is_floating_point()).dtype

    @property
    def size(self) -> int:
        return sum(weight.numel() for weight in trainable(self.module))

    @property
    def has_memory(self) -> bool:
        return self.is_recurrent or self.form == SEQUENCE

    @property
    def tolerance(self) -> float:
        """Batches of other sizes round in other ways, and a narrow Gaussian magnifies that."""
        return max(0.01, 20 * torch.finfo(self.dtype).eps)

    @contextlib.contextmanager
    def afresh(self) -> Iterator[None]:
        """For one batch of episodes, from their first step. The module's own state is put back afterwards."""
        before = self.memory and Memory(self.module)
        try:
            if self.memory:
                self.memory.restore(self.module)
            yield
        finally:
            self.carried = None
            if before:
                before.restore(self.module)

    def law(self, observations: Tensor) -> Any:
        """The distribution of the next draw, before any squashing; for a sequence model, of the draw at every step."""
        law = self.whole_law(observations)
        return unsquashed(law)[0] if self.unsquashes else law

    def whole_law(self, observations: Tensor) -> Law:
        with torch.enable_grad() if self.unsquashes is None else contextlib.nullcontext():
            law = self._output_for_any_dtype(observations)
            if self.unsquashes is None:
                self.unsquashes = has_fixed_squash(law)
        self.choices, lead = choices_of(law), observations.shape[: 1 + (self.form == SEQUENCE)]
        if (law.batch_shape + law.event_shape)[: len(lead)] != lead:
            raise ValueError(
                f"`policy` must give one action for each of {' × '.join(map(str, lead))} observations, but its "
                f"distribution has shape {tuple(law.batch_shape + law.event_shape)}."
            )
        return law

    def _output_for_any_dtype(self, observations: Tensor) -> Law:
        try:
            return self._output(observations)
        except (IndexError, RuntimeError, TypeError) as error:
            if self.takes_indices or not any(leaf.is_whole for leaf in self._layout_of(observations).leaves):
                raise
            try:
                law = (other := replace(self, takes_indices=True))._output(observations)
            except (IndexError, RuntimeError, TypeError):
                raise error from None
            self.takes_indices, self.carried, self.is_recurrent = True, other.carried, other.is_recurrent
            return law

    def _layout_of(self, observations: Tensor) -> Layout:
        is_nested = self.layout is not None and self.layout.is_nested
        return self.layout if self.layout and is_nested else Layout(Leaf((), not observations.is_floating_point()))

    def _output(self, observations: Tensor) -> Law:
        def converted(part: Tensor, leaf: Leaf) -> Tensor:
            # It is always a copy, as a module may work on its input in place.
            return part.to(torch.int64 if self.takes_indices and leaf.is_whole else self.dtype, copy=True)

        given = self._layout_of(observations).nested(observations, converted)
        law, state = called(self.module, self.form, given, self.carried)
        if state is not None:
            self.carried, self.is_recurrent = state, True
        return law

    def act(
        self, observations: Tensor, smoothly: bool = False, forced: Callable[[Tensor], Tensor] | None = None
    ) -> Acted:
        """One step for a batch. `forced` may replace the draws."""
        if is_whole := self.form == SEQUENCE:
            seen = [observations[:, None]] if self.carried is None else [self.carried, observations[:, None]]
            observations = self.carried = torch.cat(seen, dim=1)
        law = self.whole_law(observations)
        law, squash = unsquashed(law) if self.unsquashes else (law, None)
        if (logs := log_chances_of(law)) is not None and not smoothly and not is_whole:
            draws = as_draws(law, (logs + gumbels(*logs.shape)).argmax(dim=-1))
        else:
            draws = law.rsample() if smoothly else law.sample()
        if forced is not None:
            draws = torch.cat([draws[:, :-1], forced(draws[:, -1])[:, None]], dim=1) if is_whole else forced(draws)
        # A transform may have cached the inverse of this very tensor, which scoring will not have.
        log_probs = law.log_prob(draws.detach().clone())
        if is_whole:
            # The action is made from the last draw, so that a return can be differentiated in it.
            earlier, draws, log_probs = draws[:, :-1], draws[:, -1], log_probs[:, -1]
            actions = draws if squash is None else squash(torch.cat([earlier, draws[:, None]], dim=1))[:, -1]
        else:
            actions = draws if squash is None else squash(draws)
        return Acted(draws, actions, numbers(by_step(log_probs, len(draws))))

    def read(self, observations: Tensor, actions: Tensor, reading: Reading, is_whole: bool = False) -> list[Tensor]:
        """What `reading` gives at every step. If `is_whole`, it gets the distribution with its squashing."""
        (count, length), law = actions.shape[:2], self.whole_law if is_whole else self.law
        with self.afresh():
            if self.is_recurrent:
                steps = [reading(law(observations[:, time]), actions[:, time], count) for time in range(length)]
                return [torch.stack(parts, dim=1) for parts in zip(*steps, strict=True)]
            if self.form != SEQUENCE:
                observations, actions = observations.flatten(0, 1), actions.flatten(0, 1)
            return [part.unflatten(0, (count, length)) for part in reading(law(observations), actions, count * length)]

    def pieces(self, count: int, length: int) -> Iterator[slice]:
        """Batches of episodes whose activations and gradients fit in memory."""
        steps = min(STEPS_AT_ONCE, NUMBERS_AT_ONCE // max(self.choices, 1))
        size = max(min(steps // length, NUMBERS_AT_ONCE // self.size), 1)
        return (slice(first, first + size) for first in range(0, count, size))

    def read_all(self, observations: Tensor, actions: Tensor, reading: Reading, is_whole: bool = False) -> list[Tensor]:
        """As `read`, a batch at a time and with no gradient."""
        with torch.no_grad(), seeded(0):
            pieces = self.pieces(*actions.shape[:2])
            parts = [self.read(observations[rows], actions[rows], reading, is_whole) for rows in pieces]
        return [torch.cat(own).detach() for own in zip(*parts, strict=True)]

    def gradients(self, observations: Tensor, actions: Tensor, factors: list[Array], acted: Array | None) -> Array:
        """Each episode's gradient in the trainable weights, given the cotangents `factors`.

        The first multiplies the actions' log-probabilities, and any others the parts of the `Shape`. `acted` has the
        log-probabilities as the actions were drawn, which scoring must reproduce.
        """
        arguments, parts = (observations, actions, *map(torch.tensor, factors)), []
        for rows in self.pieces(*actions.shape[:2]):
            piece = [own[rows] for own in arguments]
            if self.can_vectorise:
                try:
                    with ignoring(), _plain_attention():  # vmap warns of operations that it cannot batch.
                        parts.append(self._together(*piece))
                    continue
                except (RuntimeError, TypeError, ValueError):  # vmap cannot run a module that branches on a value.
                    self.can_vectorise = False
            for episode in zip(*piece, strict=True):
                budget_in_force().charge()
                total, scored = self._total(*episode)
                parts.append((gradient_of(total, trainable(self.module))[None], scored[None]))
        if acted is not None and not self.reproduces(numbers(torch.cat([own for _, own in parts])), acted):
            raise ValueError(NOT_A_FUNCTION)
        return np.vstack([own for own, _ in parts])

    def reproduces(self, scored: Array, acted: Array) -> bool:
        return not (np.abs(scored - acted) > 5 * self.tolerance * (1 + np.abs(acted))).any()

    def _together(self, *arguments: Tensor) -> tuple[Array, Tensor]:
        """Each episode gets its own view of the weights. `torch.func.grad` would take seconds to load."""
        count = len(arguments[0])
        weights = [weight.detach().expand(count, *weight.shape).requires_grad_() for weight in trainable(self.module)]

        def total(own: list[Tensor], *episode: Tensor) -> tuple[Tensor, Tensor]:
            with standing_in(self.module, own):
                return self._total(*episode)

        totals, scored = torch.func.vmap(total)(weights, *arguments)
        parts = torch.autograd.grad(totals.sum(), weights, materialize_grads=True)
        return np.hstack([numbers(part).reshape(count, -1) for part in parts]), scored

    def _total(self, observations: Tensor, actions: Tensor, *factors: Tensor) -> tuple[Tensor, Tensor]:
        parts = self.read(observations[None], actions[None], with_shape if len(factors) > 1 else log_probs_of)
        total = torch.stack([(factor * part[0]).sum() for factor, part in zip(factors, parts, strict=False)]).sum()
        return total, parts[0][0].detach()


@contextlib.contextmanager
def _plain_attention() -> Iterator[None]:
    """vmap cannot differentiate the fused kernels. The switches are global, so `seeded` serves as a lock."""
    with seeded(0), sdpa_kernel(SDPBackend.MATH):
        was_enabled = torch.backends.mha.get_fastpath_enabled()
        torch.backends.mha.set_fastpath_enabled(False)
        try:
            yield
        finally:
            torch.backends.mha.set_fastpath_enabled(was_enabled)


def log_probs_of(law: Law, actions: Tensor, count: int) -> list[Tensor]:
    return [by_step(law.log_prob(actions), count)]


def with_shape(law: Law, actions: Tensor, count: int) -> list[Tensor]:
    """The log-probabilities, and then the parts of the `Shape` if the distribution has one."""
    return log_probs_of(law, actions, count) + shape_parts(law, count)
