"""Markov chains whose successors can be enumerated.

The quantity wanted is μ(y₀), the expected total cost from the initial state. If the value function μ were known in
every state, paths could be drawn so that each gave exactly that answer. So this folder learns an approximation v of μ,
and samples with it. A poor v adds variance, but no bias.

The subfolders are best read in this order: `problems` defines the chains, `sampling` draws paths with a given v,
`estimators` turns paths into an interval, and `training` learns v. `direct` solves on listed states instead, and `wide`
is for many coordinates. `methods.py`, `question_methods.py` and `long_run_methods.py` join them to the public
functions, and `tuning.py` holds the constants that were fitted to benchmarks.
"""
