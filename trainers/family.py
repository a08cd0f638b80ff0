"""One training for a range of failure rates, used at a rate that it never saw."""

import adaptvr as av

EXACT = 1.8053270740e-7

systems = av.Family(lambda epsilon: av.models.three_type_system(6, epsilon), epsilon=(0.0005, 0.1))
values = av.train(systems, av.NeuralNet(), rng=0)
values.save("family.safetensors")
result = av.importance_sampling(systems.at(epsilon=0.01), values.at(epsilon=0.01), n=10_000, rng=1)
print(f"{result}\nexact: {EXACT}")
