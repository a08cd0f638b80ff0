"""An infection on a torus: does one case grow to half the sites before it dies out?

The default net counts the cases. A graph net also sees which of them are neighbours, and so have fewer sites to infect.
"""

import numpy as np
import torch

import adaptvr as av


def torus(side):
    ring = np.roll(np.eye(side), 1, axis=0) + np.roll(np.eye(side), -1, axis=0)
    return np.kron(ring, np.eye(side)) + np.kron(np.eye(side), ring)


def infection(links, rate=0.12):
    unit = np.eye(len(links), dtype=int)
    return av.JumpProcess(
        initial_state=unit[0],
        jumps=np.vstack([unit, -unit]),
        rates=lambda x: np.hstack([(1 - x) * (x @ (rate * links)), x]),
        target=lambda x: x.sum(axis=1) >= len(links) // 2,
        stop=lambda x: x.sum(axis=1) == 0,
    )


class GraphNet(torch.nn.Module):
    """Each site is scored from its own state, its neighbours' and the whole graph's, and the scores are added."""

    def __init__(self, links, width=6):
        super().__init__()
        self.register_buffer("links", torch.tensor(links / links.sum(axis=0), dtype=torch.float32))
        self.hidden, self.score = torch.nn.Linear(3, width), torch.nn.Linear(width, 1, bias=False)
        torch.nn.init.zeros_(self.score.weight)  # So training starts from the default net's first v.

    def forward(self, x):
        sites = torch.stack([x, x @ self.links, x.mean(dim=1, keepdim=True).expand_as(x)], dim=2)
        return self.score(torch.nn.functional.softplus(self.hidden(sites)).sum(dim=1))


def trained_and_sampled(problem, net, steps=6, n=4000):
    return av.importance_sampling(problem, av.train(problem, net, max_steps=steps, rng=0), n=n, rng=1)


if __name__ == "__main__":
    torch.manual_seed(0)
    links = torus(6)
    for name, net in {"default net": av.NeuralNet(), "graph net": av.NeuralNet(GraphNet(links))}.items():
        result = trained_and_sampled(infection(links), net)
        print(f"{name}: {result}\n  The error of one family is {result.relative_variance**0.5:.2f}.")
