"""A wide net as a torch module. Importing this imports torch."""

from __future__ import annotations

import numpy as np
import torch

from adaptvr._chains.wide.arrays import LINEAR, Layer, ModeArrays


class WideModule(torch.nn.Module):
    """The same function as the compiled loops. The tables, the tilts and the layer's rows are its parameters."""

    def __init__(self, modes: ModeArrays, layer: Layer) -> None:
        super().__init__()
        self.horizons, self.depth_unit = (modes.horizon, layer.horizon), layer.depth_unit
        *rows, linear = layer.rows.transpose(1, 0, 2).reshape(layer.rows.shape[1], -1).astype(float)
        self.tables, self.tilts, self.rows = (
            torch.nn.Parameter(torch.tensor(np.array(own))) for own in (modes.tables, modes.tilts, rows)
        )
        names = "start", "entry_pools", "matches", "weights", "needs", "depths", "use_modes", "strides", "slopes"
        constants = {name: getattr(modes, name) for name in names} | {
            "coordinates": np.repeat(np.arange(len(modes.start)), np.diff(modes.entry_offsets)),
            "use_pools": np.repeat(np.arange(len(modes.needs)), np.diff(modes.use_offsets)),
            "cell_offsets": modes.cell_offsets,
            "lows": layer.lows,
            "slot_offsets": layer.slot_offsets,
            "is_linear": linear != 0,
        }
        for name, value in constants.items():
            self.register_buffer(name, torch.tensor(value))

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        size = len(self.get_buffer("start"))
        values, times = states[:, :size].round().long(), states[:, -1].to(self.tables.dtype)
        log_modes, is_complete = self._modes(values, times)
        return torch.where(is_complete, 0, log_modes + self._layer(values, times, log_modes * self.depth_unit))

    def _modes(self, values: torch.Tensor, times: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        own = dict(self.named_buffers())
        now, first, matches = values[:, own["coordinates"]], own["start"][own["coordinates"]], own["matches"]
        features = torch.where(matches == LINEAR, now - first, 1 * (now == matches) - 1 * (first == matches))

        def summed(terms: torch.Tensor, labels: str, count: int) -> torch.Tensor:
            return terms.new_zeros(len(terms), count).index_add(1, own[labels], terms)

        counts, tilts = (summed(features * w, "entry_pools", len(own["needs"])) for w in (own["weights"], self.tilts))
        deficits = torch.minimum((own["needs"] - counts - 1e-9).ceil().clamp(min=0).long(), own["depths"])
        firsts = own["cell_offsets"][:-1]
        cells = summed(deficits[:, own["use_pools"]] * own["strides"], "use_modes", len(firsts))
        halvings = torch.log2(self.horizons[0] / times) if self.horizons[0] < np.inf else 0 * times
        knots = halvings.long().clamp(0, len(self.tables) - 2)[:, None]
        before, after = (self.tables[knots + row, firsts + cells] for row in (0, 1))
        heads = torch.lerp(before, after, halvings[:, None] - knots)
        heads = heads + summed(
            tilts[:, own["use_pools"]] + deficits[:, own["use_pools"]] * own["slopes"], "use_modes", len(firsts)
        )
        return heads.logsumexp(dim=1), (cells == 0).any(dim=1)

    def _layer(self, values: torch.Tensor, times: torch.Tensor, depths: torch.Tensor) -> torch.Tensor:
        offsets, steps = self.get_buffer("slot_offsets"), values - self.get_buffer("lows")
        inside = torch.minimum(steps.clamp(min=0), offsets.diff() - 1)
        bias, of_log_time, of_time, added, tempered = self.rows[-5:]
        sums = bias + torch.nn.functional.embedding_bag(offsets[:-1] + inside, self.rows, mode="sum")
        sums = sums + (steps - inside).to(sums.dtype) @ self.rows[offsets[-1] : -5]
        if self.horizons[1] < np.inf:
            shares = (times / self.horizons[1]).clamp(max=1)[:, None]
            sums = sums + of_log_time * (shares + 1e-3).log() / 3 + of_time * (shares - 1)
        held = sums.clamp(-3, 3)
        units = torch.where(self.get_buffer("is_linear"), sums, held * (27 + held**2) / (27 + 9 * held**2))
        return units @ added + depths * (units @ tempered)
