"""The constants for wide chains that were fitted to benchmarks: wide_chains.py, and the scoreboard's wide kinds.

The words are those of `../tuning.py`. An entry is one coordinate of a state, or one of its rates. A family is a first
path with all its copies.
"""

# --- Which chains, and in what batches (model.py) ---

# From this many coordinates on, a wide net is tried first. Lowering it suits reliability models, and slows queues.
WIDE_COORDINATES = 16
# Larger chains are refused. The second bounds the memory of the jumps, and of one state's successors.
MOST_COORDINATES, MOST_JUMP_ENTRIES = 10_000, 40_000_000
# Plain sampling lists no states if there are more first moves than this. Raising it wastes time on large chains.
MOST_LISTED_MOVES = 200
# The user's functions get about this many entries at a time. More spread the cost of a call, but overflow the cache.
BATCH_ENTRIES = 200_000

# --- The search (search.py) ---

# It may take this share of training's budget. Raising it finds more modes, and leaves fewer training steps.
SEARCH_SHARE = 0.7
# A batch has this many paths, or down to an eighth of them to keep within the entries. More find more modes at once.
SEARCH_PATHS, MOST_SEARCH_ENTRIES = 256, 1e9
# Paths take at least the first number of steps, and never more than the second. Raising that reaches further targets.
FIRST_SEARCH_LENGTH, LAST_SEARCH_LENGTH = 256, 32_768
# Most paths end after so many steps from which no jump led outwards. Raising it gets past more bottlenecks.
IDLE_SEARCH_STEPS = 4
# If modes have several pools, a round takes up to so many further batches to get so many hits. More lose fewer modes.
SHARED_POOL_BATCHES, ENOUGH_HITS = 5, 40
# The search ends once two rounds each add less than this share of the mass, and modes with less in all are dropped.
NEGLIGIBLE_MODES = 2e-4
# This many modes are kept however slight, as a hidden cause may raise them. The search ends at the second number.
FEWEST_KEPT_MODES, MOST_MODES = 256, 5000
# A pool may need at most this many levels. The time to solve it grows as their cube.
MOST_LEVELS = 1024

# --- From a cut to a mode (cuts.py) ---

# A coordinate with at most this many values may be a label. Raising it asks about more moves.
CATEGORIES = 8
# A guess at a pool is tested on this many states. More catch rarer exceptions.
POOL_TESTS = 64
# A cut with more members than this, none of which has a substitute, is one pool. Raising it keeps their rates apart.
MOST_SINGLE_MEMBERS = 8
# Weights are fitted only for a pool of at least so many coordinates, until so many fits have failed.
FEWEST_FITTED_COORDINATES, MOST_FAILED_FITS = 12, 3
# A fit has so many pairs of states for each weight, and at most so many entries. More place the edge better.
FITTED_PAIRS_PER_WEIGHT, MOST_FITTED_ENTRIES = 30, 2e7
# A pool may misjudge this share of the states next to the target's edge. Raising it accepts rougher ones.
FITTED_ERROR = 0.12
# A fitted pool needs at most this many levels. More follow its weights more closely.
MOST_FITTED_LEVELS = 128

# --- The modes' own chains (lumping.py) ---

# There are so many guided paths in all, and at least so many for each mode. More give steadier rates.
GUIDED_PATHS, GUIDED_PATHS_PER_MODE = 256, 4
# Each may take so many steps for each level. Raising it gets further where a pool must wait for other coordinates.
GUIDED_STEPS_PER_LEVEL = 12
# Levels are told apart this far below the start, and jumps of up to so many levels. Raising either enlarges tables.
LEVELS_BELOW_START, LONGEST_LEVEL_JUMP = 128, 16
# A mode with several pools has at most this many cells. More are more exact, and take longer to solve.
MOST_CELLS = 64
# The tables have a number of times in this range, each half the one before.
KNOTS = (8, 60)

# --- Long missions (missions.py) ---

# So many plain paths find the usual state in so many steps. A mission that ends sooner is not shortened.
SETTLING_PATHS, LONG_MISSION_STEPS = 32, 64
# So many far states must be forgotten within about so many steps. More see rarer slow parts, and slower ones.
RETURNING_PATHS, MOST_RETURN_STEPS = 512, 3000
# The memory time is this multiple of the slowest return. Raising it leaves less of the start in the hazard rate.
MEMORY_MARGIN = 1.5
# So many memory times are sampled. Raising it lengthens the paths, and wastes fewer of them on the first.
SAMPLED_MEMORIES = 4
# A trend in the hazard rate of more standard errors than this rules the shortening out.
TREND_ERRORS = 4.0

# --- The net and its fit (net.py, sharing.py, fit.py) ---

# The default layer has this many units, which is one vector with AVX2.
HIDDEN_UNITS = 16
# So many of a coordinate's lowest values have weights of their own. Beyond them it acts linearly.
MOST_SLOTS = 32
# A fit has a number of rows in this range, with about so many entries and uses. More are steadier, but slower.
FIT_ROWS, FIT_ENTRIES = (1000, 3000), 1e6
# It takes this many iterations, scaled by so many gradients along random signs. More get further on one batch.
FIT_ITERATIONS, CURVATURE_PROBES = 30, 4
# A weight is expected to move about this far in one fit. Raising it lets a few rows move it further.
STEP_PRIOR = 0.3
# The log of a return over v is kept in this range. Widening it learns faster, but lets one stray path do harm.
RETURN_RANGE = (-3.0, 30.0)

# --- Batches, probes and when to sample (walk.py, trainer.py, probes.py, sampling.py, strategy.py) ---

# The hazard rate is fixed for this share of the time left. Lowering it follows v more closely, with more evaluations.
RATE_WINDOW = 0.15
# A batch has about so many steps at first, and a number of families in this range. More measure the net better.
BATCH_STEPS, BATCH_FAMILIES = 50_000, (256, 3000)
# The probes' rows have this weight, beside 1 for the batch's. Raising it guards rare routes at the cost of usual ones.
PROBE_WEIGHT = 0.2
# After each jump of a detour, another follows with this chance. Raising it finds causes with more stages.
FURTHER_DETOUR = 0.4
# The scout has at least so many families, so many for each mode, and keeps so many visits. More cover more routes.
SCOUT_FAMILIES, SCOUTS_PER_MODE, SCOUT_VISITS = 256, 4, 4000
# It raises a mode by at most this factor. Raising that guards modes that are underrated more.
LARGEST_SCOUT_LIFT = 1e4
# A coordinate in no mode is driven up to this far, and visited so many steps after it moves. More find deeper causes.
FURTHEST_CAUSE, CAUSE_AGES = 64, (0, 8, 64)
# Half the detours are followed by so many plain steps. More let a wider state settle, and take longer.
RELAXING_STEPS = 24
# A detour that the samples expect this often is in their own error bar. Raising it widens intervals.
WELL_SEEN = 10
# The final check has so many families and at least so many probes. More find rarer detours, and take longer.
CHECK_FAMILIES, CHECK_PROBES = 256, 768
# One training step is taken to cost this many sampled steps. Raising it ends training sooner.
TRAINING_STEP_WORK = 4e5
# Training goes on until the error is below the first number plus the second for each step, and below the third.
FIRST_ERROR, ERROR_PER_STEP, ROUGHEST_ERROR = 0.7, 0.15, 4.0
# It ends after so many steps, or so many without progress.
MOST_TRAINING_STEPS, PATIENCE = 60, 8
# If the usual net fits the chain, it takes over from one that is still rougher than that after so many steps.
TRIAL_STEPS = 6
