"""The constants of long paths. ``benchmarks/long_runs.py`` and the scoreboard's networks check them.

A step is one move of one path. Work is counted in plain steps.
"""

# Paths. Raising it spreads the cost of a call to the model, and pays for more warm-ups.
PATHS = 256
# Copies of each once they have mixed, and coordinates in all. Beyond these, arrays outgrow the cache.
MOST_COPIES, WIDEST_ENTRIES = 16, 20_000
# Steps of each before the first look, and at most without a budget if they do not mix.
FIRST_STEPS, MOST_STEPS = 1024, 2**19
# Steps in which half of the paths are pushed apart, and times that this may be done. Raising it finds more slow modes.
SCATTERING_STEPS, MOST_SCATTERINGS = 32, 3
# Correlation between a path's averages over its last half and the quarter before, up to which the paths have mixed.
# Lowering it runs for longer.
MIXED_CORRELATION = 0.25
# Standard errors by which an average may differ between those two stretches, in paths that have mixed.
MIXED_ERRORS = 4.5
# A visit is very long if it lasts so many times the mean. Lowering it measures rare long stays more often.
LONG_STAY = 1000
# States that a stretch keeps, for training and as starts. Raising it fits larger controls, in more memory.
KEPT_STATES = 8192
# Coordinates that are handled at once, which bounds the memory.
BLOCK_ENTRIES = 400_000
# Share of the plain standard error that is always kept, for what a control has not met.
LEAST_CONTROLLED_ERROR = 0.02
# Work that plain paths must still need for `estimate` to learn a quadratic control, and one with boundary layers.
QUADRATIC_WORK, LAYERED_WORK = 2e6, 6e7
# Work of taking a control's drift at one visit, and a gain for which any control is kept. Raising them drops more.
DRIFT_WORK, USEFUL_GAIN = 30, 10
# Coordinates up to which a quadratic has cross terms, and up to which `estimate` learns a control at all.
MOST_PAIRED_COORDINATES, MOST_CONTROLLED_COORDINATES = 12, 100
# States that a fit takes for each term of a linear control. Raising it leaves less noise in the control, more slowly.
STATES_PER_TERM = 250
# States in the fit of any other control, and the weight that draws it to the linear one. Lowering that frees it more.
FITTED_STATES, ANCHOR_WEIGHT = 4000, 0.1
# Training ends after so many steps without progress, or in all.
PATIENCE, MOST_TRAINING_STEPS = 3, 12
# Pairs of mirrored noises with which a continuous chain looks ahead. Raising it allows larger gains, at a higher cost.
NOISE_PAIRS = 8
