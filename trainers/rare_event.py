"""Cross-entropy on a black box with four separate ways to fail: a mixture, and a surrogate of the limit state."""

from scipy import stats

import adaptvr as av

EXACT = 8.0350860e-7

event = av.RareEvent(lambda x: 12.5 - abs(x[:, 0] * x[:, 1]), [stats.norm(), stats.norm()])
proposal = av.train(event, av.GaussianMixture(), av.CrossEntropy(), rng=0)
proposal.save("rare_event.safetensors")
result = av.importance_sampling(event, proposal, n=10_000, rng=1)
print(f"{result}\nexact: {EXACT}")
