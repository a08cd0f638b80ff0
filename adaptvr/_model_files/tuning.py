"""The constants for model files that were fitted to benchmarks. All are checked by model_files.py."""

# Machine code is optimised after so many calls, unless it has more lines than this. That takes about as long as those
# calls would save.
CALLS_BEFORE_OPTIMISING, MOST_OPTIMISED_LINES = 500_000, 60_000
# A walk runs all the commands on each step if a typical move changes more than this share of their code.
REFRESHED_SHARE = 0.4
# A compiled step costs this much work, in the planner's unit, and 1 more for so many lines of its code.
STEP_WORK, LINES_PER_WORK = 0.4, 3000
# A compiled loop returns to look at the clock after so many states or steps, over the lines of its code in thousands.
STATES_AT_A_TIME, STEPS_AT_A_TIME = 100_000, 500_000
# A listing of bounded variables runs so many times as far as a solver asks, and at least so far, in case it ends.
# Raising either solves larger models, and wastes more time on those that are too large.
LOOK_AHEAD, FEWEST_LOOKED_AT = 10, 100_000
# No listing holds more states than this, nor more than these bytes once it is unpacked.
MOST_STATES, MOST_LISTED_BYTES = 4_000_000, 1e9
# Variables that cannot affect a query are left out if the ranges allow more states than the first number. Proving that
# tallies never block may list the second. Raising that spares larger models, and slows each query on the rest.
UNSLICED_STATES, MOST_PROVING_STATES = 100_000, 200_000
# An update whose jump depends on the state is split into fixed jumps if it depends on at most so many combinations of
# values, and if the moves then number at most so many times as much. Raising either lets more models use the faster
# walks and the wide net, with more rates to find on each step.
MOST_TRIED_VALUES, SPLITTING_GROWTH = 4096, 4
