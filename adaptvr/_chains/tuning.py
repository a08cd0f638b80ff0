"""The constants for discrete chains that were fitted to benchmarks, grouped by the stage that uses them.

Each group names the scripts in benchmarks/ to run after a change. They check a group as a whole, not each constant.

A step is one move of one path, unless it is called a training step. The error is the standard deviation of one path's
estimate over the mean. A nat is a difference of 1 in a natural logarithm, such as log v. A row is one state in a
least-squares fit. Compiled loops must take these as arguments, as numba's cache does not notice a change to this file.
"""

# --- Choosing a method (plan.py, strategies.py) ---
# Checked by the scoreboard, long_runs.py, and large_chains.py, also with `budgets`.
# Work is counted in plain steps of a small jump process, of which a second holds about 1e7.

# The pilot has a few paths and then up to many, of at most so many steps each and in all. More see rarer costs, slowly.
PILOT_PATHS, PILOT_LENGTH, PILOT_STEPS = (64, 8192), 2000, 1_000_000
# A model file's compiled pilot takes the first work. If it then knows nothing, and a path is more than the
# third's work, it takes the second. Raising that tries plain sampling on longer paths.
COMPILED_PILOT_WORK, LONG_PATH_WORK = (1e6, 5e7), 1000
# Up to so many compiled paths are quicker than a net, however long they are.
COMPILED_PATHS = 2e6
# A plain step that makes every successor, and a step with a net, cost this much work. Raising one favours the others.
GENERAL_STEP_WORK, NET_STEP_WORK = 4, 8
# Plain sampling is used if it takes less work than this. Raising it trains less often.
TRAINING_WORK = 4e7
# It is also used with fewer evaluations or seconds than these, or with more coordinates than a net can take.
LEAST_TRAINING, MOST_NET_COORDINATES = (1e6, 2.0), 60
# A reward over time gets a control if this share of plain paths pays, and otherwise a sampler.
COMMON_SHARE = 0.2
# Training may take this share of the budget that is left. Raising it leaves less for sampling.
TRAINING_SHARE = 0.7
# A sampler with a larger error may still be finding routes. Raising it ends training sooner, and warns less often.
SETTLED_ERROR = 0.6
# One training step is taken to cost this many sampled steps. Raising it ends training sooner.
TRAINING_STEP_WORK = 1e6
# A net gets at least, and at most, this many training steps. Raising either allows a better net, for more time.
FEWEST_TRAINING_STEPS = 4
MOST_TRAINING_STEPS = 200
# Training ends after this many training steps without progress. Raising it waits longer on a plateau.
NET_PATIENCE = 40
# The best error is multiplied by this at each later training step. Raising it replaces an old best net sooner.
NET_AGEING = 1.1
# If the net is poor after this many training steps, a larger table is tried. Raising it gives the net longer.
STEPS_BEFORE_TABLE_RETRY = 12
# From this training step on, a sampler that has not settled may be tried. Raising it trains hard problems longer.
OVERDUE_TRAINING_STEPS = 20

# --- Direct solves (direct/, problems/listing.py) ---
# Checked by the same, and by against_storm.py.

# A solve may always take the first work, at first no more than the second, and as a last resort the third. Raising
# them makes more answers exact, but sampling may then be quicker.
DIRECT_WORK = (6e6, 6e7, 4e8)
DIRECT_SHARE_OF_BUDGET = 0.5
# No solve is tried on a wide chain with SMALL_STAGE states within fewer steps than this, or with larger jumps.
VAST_DEPTH, MOST_LISTED_JUMP_ENTRIES = 5, 4e6
# Listing and solving for one state costs this much work, and one plain step as much as so many multiplications.
WORK_PER_SOLVED_STATE, MULTIPLICATIONS_PER_STEP = 60, 60
# Solving a truncation by iteration costs this much work for each branch. Raising it tries fewer wide ones.
ITERATED_BRANCH_WORK = 12
# States are listed up to the first number, and to the second if their end is in sight. No `Table` is solved on more.
SOLVED_AT_ONCE, SOLVED_DIRECTLY = 150_000, 1_500_000
# So few states are listed and solved in a moment. A truncation with no bound may end early at the second number.
SMALL_STAGE, LARGE_STAGE = 3000, 20_000
# A branch costs a listing its coordinates plus the first number, and each state allowed brings an allowance of the
# second. Raising that lists wider chains, and wastes more time on those that are too large.
BRANCH_COST, LISTING_COST_PER_STATE = 20, 1500
MOST_LISTED_BYTES = 4e8  # A solve takes about four times this.
# Outside `estimate`, a listing may go so many steps from the start for each state allowed. More lists thinner chains.
ENUMERATION_ROUNDS_PER_STATE = 0.02
# In `estimate`, a truncation is first tried so many steps from the start, and last so many. Raising the first finds a
# heavy region behind a wider barrier.
LISTING_DEPTHS = (1024, 32_768)
# What a truncation leaves out may be this share of the tolerance. Raising it accepts less settled ones.
TRUNCATION_SHARE = 0.1
# A long run's truncation has at most so many states at one distance. Raising it solves wider ones, slower than paths.
WIDEST_TRUNCATION = 1200
# Its states cost so many times the work of others, as there are several systems, and cycles are long.
LONG_RUN_STATE_COST = 4
# A path of so many steps finds a state that a listed long run often visits.
ROOT_SEARCH_STEPS = 200_000
# So many paths check a solved table, and are cut off after so many steps. Raising either slows easy problems.
CHECKING_PATHS, TABLE_CHECK_LENGTH = 64, 20_000
# Beyond this mean number of steps in a path, elimination replaces Newton's method. Lowering it keeps more digits.
STIFF_PATH_LENGTH = 1e7
# Elimination comes first up to this many states × bandwidth², and gives up after this many operations.
QUICK_ELIMINATION_WORK, MOST_ELIMINATION_WORK = 3e8, 1.5e9
# Up to this many multiplications, implicit steps are not tried. Dense matrices have at most this many states.
QUICK_TRANSIENT_WORK, MOST_SQUARED_STATES = 5e8, 2000
# Nor are they if the bandwidth squared is over so many times the states. It is about 1 on a plane.
WIDEST_IMPLICIT_BAND = 2000
# The numbers of implicit steps that are tried first, at least, and at most. Raising the second sees faster oscillation.
EULER_STEPS = (32, 1024, 32_768)
# The table of a solve with a horizon keeps fewer times beyond this many entries.
MOST_TIMED_ENTRIES = 4_000_000

# --- Solving an enumerated chain (sampling/solve.py) ---
# Timed by against_storm.py, on its two small chains.

# A chain is solved one component at a time if the cubes of their sizes sum to at most this for each state.
COMPONENT_WORK_PER_STATE = 10_000
# Newton's method follows at most so many rounds of Gauss-Seidel sweeps. More take longer, but give it a closer start.
SWEEP_ROUNDS = 8
SWEEPS_PER_ROUND = 25
# Up to this many states × bandwidth², a system is factorised and not iterated on. Raising it takes more memory.
QUICK_FACTORISING_WORK = 1e9
# Up to this many, it is factorised if iterating fails. Raising it solves larger stiff chains, in more time and memory.
MOST_FACTORISING_WORK = 5e10

# --- Drawing paths (sampling/, estimators/measures_from_values.py) ---
# Checked by all_estimators.py and large_chains.py. No benchmark is aimed at the shift δ.

# A compiled plain path is cut off after so many steps, or with a horizon so many. Raising the first waits longer for
# a path that cannot stop.
LONGEST_COMPILED_PATHS = (1_000_000, 10_000_000_000)
# A path whose weight falls below this faces Russian roulette. Raising it shortens paths, and adds variance.
ROULETTE_SHARE = 1e-4
# This does the same, as a share of the answer, for paths that score only at their end. v may overrate that answer.
HOPELESS_SHARE = 1e-40
# A successor with v ≤ 0 counts as this share of its parent. Raising it sends more paths there, which may be wasted.
UNKNOWN_VALUE_SHARE = 0.03
# The shift δ is this multiple of the mean cost of plain paths. Raising it brings the proposal closer to the model.
SHIFT_FACTOR = 4
# That mean comes from so many pilot paths, of at most so many steps. Raising either steadies δ, and takes longer.
SHIFT_PILOT_PATHS = 32
SHIFT_PILOT_LENGTH = 200
# So many pilot paths, of at most so many steps, look for dead ends. Raising either finds rarer ones, and takes longer.
DEAD_END_PILOT_PATHS = 64
DEAD_END_PILOT_LENGTH = 400
# The hazard rate is fixed for this share of the time left. Lowering it follows v more closely, in more steps.
HAZARD_WINDOW = 0.1
# No window but the last is shorter than this share of the horizon. Lowering it adds steps near the deadline.
SHORTEST_WINDOW = 1e-4
# ∂ log v / ∂τ is a difference over this share of the time left. Lowering it trades truncation error for rounding.
TIME_DIFFERENCE = 0.01
# τ · ∂ log v / ∂τ is capped at this. Raising it lets a steep v, right or wrong, force faster jumps.
STEEPEST_TIME_POWER = 1e4

# --- Weight windows (sampling/window_walk.py, estimators/windowed.py, strategies.py) ---
# Checked by rough_values.py.

# Paths are held to the window less often while a look changes less than this share of them, but at least once in so
# many steps. Raising either looks less often, and lets the weights spread further in between.
RESAMPLED_SHARE, LONGEST_WINDOW_STRIDE = 0.2, 16
# So many paths, of at most so many steps, test the level of the user's v. More test it further from the start.
LEVEL_PILOT_PATHS, LEVEL_PILOT_LENGTH = 32, 5000
# A result whose effective number of families is below this is unreliable. Raising it warns more often.
FEWEST_FAMILIES = 40
# An unsettled net is tried in windows, on so many families, once in so many training steps. Raising the first judges it
# better, and raising the second trains for longer.
WINDOW_TRIAL_FAMILIES, WINDOW_TRIAL_SPACING = 1024, 6

# --- The error bar and its checks (estimators/) ---
# Checked by all_estimators.py, which counts how often the intervals cover.

# A run with a tolerance draws at least this many paths. Raising it slows easy problems, and shows more rare branches.
FEWEST_SAMPLED_PATHS = 2000
# A result with fewer paths than this that paid is unreliable. Raising it warns more often.
FEWEST_PAYING_PATHS = 10
# The checks find only part of what is missed, so their shift is multiplied by this. Raising it widens intervals.
UNSEEN_MARGIN = 2.0
# A shift below this share of the mean widens the interval without a warning. Lowering it warns more often.
MATERIAL_SHIFT = 1e-3
# A state is unseen if the whole sample expects fewer visits to it than this. Raising it widens intervals.
VISITS_TO_BE_SEEN = 3
# There is one probe for so many paths, within the next two bounds. More probes find rarer branches, and take longer.
PATHS_PER_PROBE = 16
FEWEST_PROBES = 256
MOST_PROBES = 4096
PROBE_STEPS = 200_000  # On a chain that is not enumerated, this many steps in all is a further cap.
# Pilot paths map such a chain for the check on residuals. Raising any of these maps more of it, and takes longer.
CHECK_PILOT_PATHS = 256
CHECK_PILOT_LENGTH = 1000  # Each may take this many steps, even if sampled paths are shorter.
CHECK_PILOT_STEPS = 200_000  # They take about this many steps in all.
# If the budget affords fewer checking paths than this, the result is unreliable. Raising it warns more often.
FEWEST_CHECK_PATHS = 16
# A long-run quantity's pilot has so many cycles and steps. Raising either sharpens its rough mean, and takes longer.
PILOT_CYCLES = 4000
PILOT_CYCLE_STEPS = 2_000_000
# Splitting is unreliable if its runs' coefficient of variation is above this. Raising it warns less often.
WIDEST_SPLITTING_SPREAD = 1.0

# --- The independent check for lost routes (estimators/evidence.py) ---
# Checked by the scoreboard's chains, also with `--reuse`.

# An ensemble has at least so many walkers, and may take at least so many steps. More finds narrower and longer routes.
SMALLEST_ENSEMBLE = (500, 1000)
# The same, where it is the only search. Below FEWEST_GRID_WALKERS it often misses a route that first leads away.
THOROUGH_ENSEMBLE = (1500, 1000)
# An ensemble's step mixes in this share of equal probabilities. Raising it opens rare branches sooner, with more noise.
EVEN_BRANCH_SHARE = 0.2
# About this many steps of its paths are weighed. Raising it shows smaller routes, and takes longer.
WEIGHED_STEPS = 30_000
# On an enumerated chain, `modes` come from this many steps at most. Raising it gives closer shares, and takes longer.
ROUTE_PILOT_STEPS = 50_000
# A net is trained afresh with the routes that it lost, so many times at most. Raising it warns less, and takes longer.
MOST_LESSONS = 2

# --- The search for routes (training/first_hits.py, scouts.py, search.py) ---
# Checked by large_chains.py, above all with `further`.

# Each stage before the first training step may take this share of the budget that is left. Raising it finds better
# routes under a small budget, and leaves less for training.
SEARCH_SHARE = 0.2
# If a state's successors have more coordinates than this, the first paths make only the one that they take. Lowering it
# does so for smaller models, whose compiled walk is quicker.
MOST_LOOK_AHEAD_ENTRIES = 256
# The first round has so many paths for each kind of jump, within the next two bounds. More find rarer routes, slowly.
SEARCH_PATHS_PER_KIND = 64
USUAL_SEARCH_PATHS = 384
MOST_SEARCH_PATHS = 8192
FEWEST_SEARCH_PATHS = 64  # Later rounds halve in size as their paths double in length, down to this many.
# Paths are cut off after this many steps at first. Raising it reaches far targets sooner, and wastes work on near ones.
FIRST_SEARCH_LENGTH = 512
# The search gives up at this many steps. Raising it reaches further targets, and takes longer to report failure.
LAST_SEARCH_LENGTH = 32_768
# So many routes are improved in one batch. As many get a head of the net each, and the rest only if those do not cover
# them. Raising it takes more memory, and gives the net more heads.
ROUTES_AT_ONCE = 64
# A round of cross-entropy draws at least this many paths for each route. More find better paths, and take longer.
PATHS_PER_ROUTE = 48
# This many best paths set a route's multipliers and its estimate. Raising it is steadier, but moves more slowly.
ELITE_PATHS = 6
# There are at most this many rounds. Raising it lets a route that is still improving go on.
SEARCH_ROUNDS = 8
# A route stays in the rounds while each raises its estimate by this many nats. Raising it ends the search sooner.
LEAST_ROUTE_GAIN = 1.0
# A much longer route is dropped if it is this many nats below the best. Raising it keeps less likely ones.
LONG_ROUTE_GAP = 8.0
# About this many steps of paths are kept, over all routes. Raising it gives initial values to more states.
KEPT_SEARCH_STEPS = 20_000

# --- Initial values and the first approximator (training/initial_values.py, training/start.py) ---
# Checked by large_chains.py, also with `long`, and by learned_samplers.py with `--paths-alone`.

# So many plain paths, of at most so many steps, look for costs. Raising either gives steadier values, more slowly.
PLAIN_PILOT_PATHS = 128
PLAIN_PILOT_LENGTH = 2000
# Before a deadline, a route gets at least this many pairs of state and time. Raising it covers time more densely.
FEWEST_TIMED_ROWS = 1000
# A route of at least this many steps drops the pairs that are far off its schedule. Raising it spares more routes.
LONG_ROUTE_STEPS = 800
# Far off means this many nats in the probability of arriving in time. Raising it keeps more pairs.
FURTHEST_OFF_SCHEDULE = 12.0
# This many states test whether each end of a coordinate's range is a boundary. More find fewer false boundaries.
EDGE_STATES = 20
# With at most this many routes, each gets a second plane for the target's edge. Raising it gives the net more heads.
FEW_ROUTES = 3
# The planes share about this many rows, and each gets at least the second number. More are steadier, but slower.
PLANE_ROWS = 2000
FEWEST_PLANE_ROWS = 400
# With a horizon, this is a plane's anchor weight times the length of a path. Raising it trusts the search more.
PLANE_ANCHOR = 10.0
# The first fit to the Bellman residual has about this many rows. More are steadier, but slower.
FIRST_FIT_ROWS = 3000

# --- Batches and returns, for all trainers (training/simulator.py, value_trainer.py, returns.py) ---
# Checked by learned_samplers.py and large_chains.py.

# The first batch has about this many steps, and later ones up to six times that. More lessen noise, and take longer.
FIRST_BATCH_STEPS = 30_000
FEWEST_BATCH_PATHS = 96  # However long its paths are, a batch has at least this many.
MOST_BATCH_PATHS = 4096  # However short they are, it has at most this many.
# This share of the paths does not explore. Raising it measures the sampler better, and shows fewer rare states.
DIRECT_SHARE = 0.4
# No training path takes more steps than this. Raising it suits longer paths, but a bad sampler then wastes more.
LONGEST_TRAINING_PATH = 60_000
LONGEST_ENUMERATED_TRAINING_PATH = 400_000
# A regression takes at most this many rows. More are steadier, but slower.
FIT_STATES = 4000
# So many states are remembered at first, added at each training step, and carried over. More make v forget less.
FIRST_REMEMBERED = 3000
REMEMBERED_PER_STEP = 500
MOST_REMEMBERED = 30_000
# A return differs from log v by at most this many nats. Raising it learns faster, but lets one stray path do harm.
LARGEST_LOG_CHANGE = 5.0
# Where Tv is 0, log v is asked to fall by this many nats. Raising it steers paths away sooner, but bends v more.
HOPELESS_DROP = 3.0
# A state's weight is its visits to the first number's power, and a visit counts for at least the second number.
# A lower power or a higher floor gives far states more say. The two powers must differ, as they tell the cases apart.
RARE_TEMPERING = (0.3, 1e-2)  # This is for log v on a chain that pays only when it stops.
ORDINARY_TEMPERING = (0.5, 1e-6)

# --- The Bellman trainer (training/bellman.py, residual_fit.py, lost_routes.py) ---
# Checked by learned_samplers.py, and by large_chains.py, whose `further` has models with several routes.

# A fit has about this many fresh rows at first, growing to at most the second number. More are steadier, but slower.
FIRST_BELLMAN_ROWS = 3000
MOST_BELLMAN_ROWS = 12_000
# A fit takes up to this many iterations, or 2.5 times as many if paths are long. More fit each batch more closely.
BELLMAN_ITERATIONS = 6
# Each is the anchor weight β times the length of a path. Raising one mends slow errors sooner, but lets in more noise.
EXACT_ANCHOR = 20.0  # The targets are solved values, which have no noise.
TIMED_ANCHOR = 12.0  # There is a horizon, so the residual is itself erratic where time runs out.
LOG_ANCHOR = 5.0  # The targets are returns of log v.
LINEAR_ANCHOR = 0.3  # They are returns of v, where the squared residual alone has only one minimum.
LARGEST_ANCHOR_WEIGHT = 0.3  # This caps β itself, which matters when paths are short.
# Fits use float32 while the error is above this. Lowering it is faster, until rounding limits the fit.
FLOAT32_ERROR = 0.02
# A residual counts only linearly beyond this many root-mean-squares. Raising it gives outliers more say.
OUTLIER_RESIDUAL = 3.0
LEAST_LOG_OUTLIER = 0.3  # A residual of log v must also be beyond this many nats.
# States with less than this share of the horizon left count less. Raising it neglects more of the time near the end.
LATE_SHARE = 0.05
# v underrates a state if it is this many nats below the search's bound. Lowering it reports more routes as lost.
LOST_ROUTE_MARGIN = 6.5
# A route is lost if v underrates more than this share of its states. Lowering it reports more routes as lost.
LOST_ROUTE_SHARE = 0.2
# A route is ignored if its bound is this many nats below the answer. Raising it guards less likely routes.
NEGLIGIBLE_ROUTE_GAP = 11.0
# This is added to the error of a sampler that has lost a route. Lowering it lets such a sampler pass as the best.
LOST_ROUTE_ERROR = 10.0
# A route that was once lost adds up to this many rows to each fit. More cover it better, but slow the fit.
SUPPORT_ROWS = 600
# They have this total weight, beside 1 for fresh rows, and this β. Raising either lifts v harder along the route.
SUPPORT_WEIGHT = 0.3
SUPPORT_ANCHOR_WEIGHT = 0.1

# --- TD, cross-entropy and adaptive Monte Carlo (training/) ---
# all_estimators.py checks coverage after a short run of LSTD. No benchmark checks the rest, or how fast they learn.

# TD makes this many passes over each batch. More get further on a batch, and take longer.
TD_PASSES = 4
# LSTD adds this to the diagonal of its system, whose features are orthonormal. Raising it shortens ill-posed steps.
LSTD_RIDGE = 1e-7
# Its batches have at most about this many steps. Raising it takes more memory, as each state has a row of features.
LSTD_BATCH_STEPS = 40_000
# Cross-entropy takes up to this many iterations on each batch. More fit it more closely, and take longer.
CROSS_ENTROPY_ITERATIONS = 8
# This is the old sampler's weight in that fit, beside 1 for the batch. Raising it gives shorter, steadier updates.
# The variance curves twice as much as the likelihood, so its updates are about half as long.
CROSS_ENTROPY_SMOOTHING = {"cross_entropy": 0.2, "variance": 1.2}
# Adaptive Monte Carlo plans this many steps for each training step. More re-estimate more states, and take longer.
ADAPTIVE_MC_STEPS = 300_000
ADAPTIVE_MC_ENUMERATED_STEPS = 3_000_000
ADAPTIVE_MC_MOST_STATES = 5000  # However short the paths are, they start from at most this many states.

# --- Adaptive stochastic approximation (training/asa.py) ---
# all_estimators.py checks coverage after a short run with a table. No benchmark checks the rest.

# On a table, the estimate comes from so many steps for each state, or the floor. More are more precise, but slower.
ASA_STEPS_PER_STATE = 200
ASA_FEWEST_STEPS = 200_000
# Those steps form this many batches. Raising it gives the interval more degrees of freedom, but shorter batches.
ASA_BATCHES = 10
# This many further batches come first, and only adapt v. Raising it gives the estimate a better v, and takes longer.
ASA_BURN_IN = 4
# The residuals of states with fewer visits than this widen the interval, times the margin. Raising either widens it.
ASA_WELL_VISITED = 100
ASA_UNSEEN_MARGIN = 2.0
# With a basis or a net, these bound each walker's steps in a training step. More learn more, and take longer.
ASA_FEWEST_TICKS = 200
ASA_MOST_TICKS = 1500
# The Gram matrix comes from at most this many states. More scale the gradients better, but are slower.
ASA_GRAM_STATES = 1000
# A net's Gram matrix is renewed after this many steps. Raising it is cheaper, but more stretches are undone.
ASA_GRAM_TICKS = 20
# These damp the Gram matrix, relative to the scales that its diagonal gives. Raising one shortens the updates.
ASA_LINEAR_DAMPING = 1e-6
ASA_FIRST_NET_DAMPING = 1.0
ASA_LEAST_NET_DAMPING = 1e-3
# A stretch is undone if log v ends this many nats from its linear prediction. Raising it allows bolder updates.
ASA_LARGEST_SURPRISE = 0.1

# --- The most likely path (most_likely_path.py) ---
# No benchmark checks it.

# The beam keeps paths that v rates up to this many nats below the best. Raising it forgives a lower v, but is slower.
BEAM_MARGIN = 3.0

# --- Rewards over time, and rare rewards (training/timed_returns.py, estimators/continued.py, excursions.py) ---
# Checked by long_runs.py and the scoreboard.

# A twisted rate differs from the model's by at most this many nats. Raising it trusts v more.
LARGEST_TWIST = 8.0
# A batch has at least so many paths, and training ends after so many steps without progress.
FEWEST_TIMED_PATHS, TIMED_PATIENCE = 256, 6
# A return looks about so many steps ahead, and the anchor weight is the second number over the length of a path.
# Raising either mends slow errors sooner, but lets in more noise.
RETURN_STEPS, RETURN_ANCHOR = 100, 1.0
# So many paths measure what is earned after the first payment.
CONTINUED_PILOT_PATHS = 128
# A path is split there into so many copies in that pilot, and into at most so many afterwards.
PILOT_COPIES, MOST_COPIES = 8, 32
# So many probes look there for larger rewards, each for a number of steps in this range. More find rarer ones.
REST_PROBES, REST_PROBE_LENGTHS = 512, (100, 300)
# No probe stands for more than one of so many copies, as a run would have drawn such a path.
TYPICAL_RESTS = 1e5
# With only a budget, copies and starts are planned for this relative standard error.
SMALLEST_PLANNED_ERROR = 0.002
# In choosing their number, the sampler's own relative variance is taken to be at least this. Lowering it makes more.
LEAST_SAMPLER_VARIANCE = 0.2
# Every so many steps, a copy with less than this chance of earning again faces roulette, up to this weight. Raising
# either of the last two shortens paths, and makes the tail heavier.
ROULETTE_STEPS, ROULETTE_CHANCE, HEAVIEST_SURVIVOR = 16, 0.2, 64
# `estimate` takes a common reward by cycles of up to so many steps, and a hitting time up to the second number. Other
# estimators and controls use cycles up to the second, or the third with a given `n`. Lowering them favours long paths.
SHORT_CYCLE_STEPS, LONG_CYCLE_STEPS, ENDLESS_CYCLE_STEPS = 20, 200, 10_000
# The usual states hold this share of all visits. Raising it starts excursions further out, and less evenly.
USUAL_SHARE = 0.95
# A path in them is killed about so often in the time that it takes to forget its state. Raising it shortens excursions,
# but makes their value harder to learn.
KILLING_RATE = 1.0
# A reward is rare if it has its usual value on this share of the visits.
RARE_REWARD_SHARE = 0.97
# The long paths go on until their part of the error is this share of the tolerance.
STARTS_SHARE = 0.4
# They give so many starts at a time, with at most so many coordinates in all.
STARTS_AT_A_TIME, MOST_START_ENTRIES = 20_000, 3e7
# A path gives so many in the time that it takes to forget its state.
STARTS_PER_MEMORY = 2
# Plain long paths are kept for a rare reward if they need less work than this, or than so many times the steps in
# which they forget their state. Raising either trains less often.
EXCURSION_WORK, EXCURSION_MEMORIES = 1e8, 4e5
