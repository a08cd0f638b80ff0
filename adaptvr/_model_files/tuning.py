"""The constants for model files that were fitted to benchmarks. All are checked by benchmarks/model_files.py."""

# Machine code is optimised after so many calls, unless it has more lines than this. That takes about as long as those
# calls would save.
CALLS_BEFORE_OPTIMISING, MOST_OPTIMISED_LINES = 500_000, 60_000
# Running one command by itself takes so many times its share of running them all.
SINGLE_COMMAND_COST = 4
# A compiled step costs this much work, in the planner's unit, and 1 more for so many lines of its code.
STEP_WORK, LINES_PER_WORK = 0.4, 3000
# A compiled loop returns to look at the clock after so many states or steps, over the lines of its code in thousands.
STATES_AT_A_TIME, STEPS_AT_A_TIME = 100_000, 500_000
# A listing of bounded variables runs so many times as far as a solver asks, and at least so far, in case it ends.
# Raising either solves larger models, and wastes more time on those that are too large.
LOOK_AHEAD, FEWEST_LOOKED_AT = 10, 100_000
# No listing holds more states than this, nor more than these bytes once it is unpacked.
MOST_STATES, MOST_LISTED_BYTES = 4_000_000, 1e9
# A model is reduced only if its ranges allow more states than the first number. Showing that a reduction holds, or
# pays, may list the second. Raising that reduces larger models, and slows each query on the rest.
UNREDUCED_STATES, MOST_PROVING_STATES = 100_000, 200_000
# With sorted copies, states times moves times variables may be the first number in that trial, or the second if the
# ranges make a trial needless.
SORTING_WORK = (3e8, 2e10)
# Modules that are not all alike are compared in pairs, if their number times that of the terms is at most this.
MOST_COMPARED_TERMS = 200_000
# A branch of a reward is a part by itself if it is so many times the largest seen, and plain paths did not take it.
# Lowering that trains more often, for parts that matter less.
HEAVY_PENALTY = 100
# So many paths are looked at after each of these numbers of further steps.
USUAL_PATHS, USUAL_STEPS = 128, (1, 2, 5, 11, 23, 47, 101, 307)
# An update whose jump depends on the state is split into fixed jumps if it depends on at most so many combinations of
# values, and if the moves then number at most so many times as much. Raising either lets more models use the faster
# walks and the wide net, with more rates to find on each step.
MOST_TRIED_VALUES, SPLITTING_GROWTH = 4096, 4
