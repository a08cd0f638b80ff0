"""Least squares on a continuous chain: a martingale control for an Asian call."""

import adaptvr as av

EXACT = 5.836857  # to within 8e-6

call = av.models.asian_option(100, 100, 0.05, 0.2, 1)
control = av.train(call, purpose="control_variate", max_steps=6, rng=0)
control.save("asian_control.safetensors")
result = av.martingale_control_variate(call, control, n=10_000, rng=1)
print(f"{result}\nexact: {EXACT}")
