"""The constants of continuous chains and optimal stopping that were fitted to benchmarks.

Each comment gives the unit and the effect of a change. Each group names the job of ``benchmarks/continuous.py`` that
checks it, and ``docs/benchmarks.md`` has the figures to compare with. A nat is a unit of the natural logarithm, and
the error of one path is its coefficient of variation.
"""

import math

# --- How `estimate` chooses a method, and when training stops (automatic.py, sampling_strategies.py). Checked by
# `shapes` and `asian`.

# Relative variance of a plain path, above which a sampler is learned. Higher leaves rarer payoffs to plain sampling.
RARE_RELATIVE_VARIANCE = 30.0
# Paths and steps that a first plain pilot aims for, and its length if there is no last step. If a payoff is rare
# among them, or many do not end, a grid is tried. More paths make that choice steadier, and every `estimate` slower.
FIRST_PILOT_PATHS, FIRST_PILOT_STEPS, FIRST_PILOT_LENGTH = 512, 100_000, 400
# Steps up to which a chain with several coordinates gets a net, as any with no `stop` does. Near the last step, v is
# too steep for a grid.
NET_HORIZON = 100
# Predicted steps of sampling with a grid, above which a finer one is solved; it grows as the grids do.
STEPS_WORTH_A_FINER_GRID = 3e7
# The same, above which a net is trained after all, if paths have at most this length. A net is slower to train, and
# then has less variance.
STEPS_WORTH_A_NET, NET_PATH_LENGTH = 3e8, 100
# Paths in a pilot that compares plain sampling with a control. More makes the choice steadier and slower.
CHOICE_PILOT_PATHS = 2048
# Power of 1 / error by which quasi-Monte Carlo's work grows, without an alignment and with one. Higher predicts more
# work, and so favours a control.
RQMC_WORK_EXPONENT, ALIGNED_WORK_EXPONENT = 1.7, 0.97
# Predicted steps of plain sampling, from which a control is tried. Lower trains one for smaller jobs.
STEPS_WORTH_A_CONTROL = 2e7
# Expected draws below which payments count as seldom met; and the multiple of the largest other one beyond which the
# error allows for them. A lower multiple also charges for smooth tails, which Sobol points handle.
SELDOM_DRAWS, SMOOTH_TAIL_FACTOR = 10, 2.0
# That allowance for a pilot, over the answer, above which a net is trained. From 0.01 a result would be doubtful.
RARE_PAYMENT_SHARE = 0.005
# Cost of a controlled step, in plain steps. Higher drops a control unless it removes more of the variance.
CONTROLLED_STEP_COST = 2
# Share of the remaining budget that training may use. Higher leaves less for sampling.
CONTINUOUS_TRAINING_SHARE = 0.6
# Cost of training on one path, in sampled paths. Higher ends training sooner.
TRAINING_PATH_COST = 8
# Cost of one call of a walk, in steps of one path. Higher draws paths of unequal length in larger batches.
CALL_COST = 2000
# Error of one path that a sampler must beat on two steps in a row before it is used early. Lower trains for longer.
SETTLED_PATH_ERROR = 3.0
# Error of one path above which a sampler's result gets a warning. Lower warns more often.
UNSETTLED_PATH_ERROR = 3 * SETTLED_PATH_ERROR
# Error of one path, and the paths' length, from which a net's rough v is tried in windows. Lower tries more often.
WINDOWED_PATH_ERROR, WINDOWED_PATH_LENGTH = 2.0, 20
# Families of that trial. More judges it more surely, and takes longer.
WINDOW_TRIAL_PATHS = 2000
# Steps of plain sampling that a net which never settled is held to. More notices a rarer payoff that it has lost.
RIVAL_STEPS = 3e7
# Training steps without progress, after which training ends. More outlasts longer plateaus, and costs time.
CONTINUOUS_PATIENCE = 8
# Factor on the best error so far, at each later step. Higher lets a newer approximator replace the best sooner.
BEST_ERROR_AGEING = 1.02

# --- The vector approximator and its fit (vector_approximator.py, gauss_newton.py). Checked by `asian` and `rare`.

# Units in each hidden layer of the default net. Wider fits more detail, and needs more paths and time for each step.
CONTINUOUS_HIDDEN = (14, 14)
# States from which the whitening and a basis are set up. More makes them steadier and slower to set up.
LAYOUT_STATES = 4000
# Whitened units, at which states are clipped. Higher tells far states apart, but lets the outputs grow there.
WHITENED_LIMIT = 6.0
# Variance added before whitening, relative to a coordinate's. Lower magnifies directions in which states barely vary.
WHITENING_RIDGE = 0.03
# Damping of the first Gauss-Newton step, relative to the curvature. Higher makes that step shorter.
FIRST_NEWTON_DAMPING = 0.1
# Floor on that damping. Lower allows longer steps in directions that the paths barely determine.
LEAST_NEWTON_DAMPING = 1e-6
# L-BFGS iterations on all of a large module's weights, for each Gauss-Newton one. More fits more of a batch's noise.
MODULE_ITERATIONS = 3
# Length of L-BFGS's first trial step, in those weights' units. Far from this, its first line search takes longer.
MODULE_FIRST_STEP = 0.03
# Parameters of the heads on a module's features, up to which Gauss-Newton steps move them. More is closer, and slower.
MOST_SOLVED_HEADS = 2000
# Parameters that a large module counts as, when a batch is sized. More gives larger batches, up to their limits.
LARGE_MODULE_PARAMETERS = 2000

# --- A training step's batch (batch_sizes.py), for controls and samplers. Checked by `asian`, `rare`, `scaling`.

# Plain paths that are simulated first, to see how long paths are. More notices rarer paths that do not end.
PLAIN_PILOT_PATHS = 64
# Steps that a batch aims for, within the three limits below. More gives a less noisy fit and a slower step.
BATCH_STEPS = 150_000
# Paths for each parameter, at least. Lower is quicker on long paths, but overfits more.
FEWEST_PATHS_PER_PARAMETER = 4
# Paths for each parameter, at most. Higher makes batches of short paths larger.
MOST_PATHS_PER_PARAMETER = 20
# Paths in a batch, at most. Higher overfits a large approximator less, and takes more time and memory.
MOST_BATCH_PATHS = 8000

# --- Learning a control (control_training.py, hermite.py). Checked by `asian`.

# Gauss-Newton iterations on each batch. More needs fewer batches, but fits more of each one's noise.
CONTROL_ITERATIONS = 4
# Factor on a Hermite coefficient's scale for each further degree. Higher lets the high degrees move more freely.
HERMITE_DEGREE_SCALE = 0.3
# Paths of a batch that must pay, or training warns that it has too few. Lower learns from less evidence.
FEWEST_PAYING_PATHS = 10

# --- The search for tilts (tilts.py, tilt_search.py). Checked by `shapes` and `rare`.

# Pilot paths in a round, at most. More finds narrower routes, and slows every `estimate`.
TILT_SEARCH_PATHS = 4096
# Rounds of pilot paths before the search gives up. More searches for longer when nothing pays.
TILT_SEARCH_ROUNDS = 12
# Pilot paths that must pay for the search to end before its fourth round. More is less likely to miss a route.
TILT_SEARCH_HITS = 100
# Steps allowed to a pilot path in the first round, if there is no last step. More reaches slow routes sooner.
TILT_SEARCH_LENGTH = 400
# Steps that a round of refinement aims for; a round of pilot paths gets twice this. More gives long chains more paths.
TILT_ROUND_STEPS = 2e6
# Steps that a typical plain path must last for late pushes to be tried. Lower tries them on shorter chains. It is also
# the number of steps over which two late pushes are compared, so lower merges more of them.
LATE_PUSH_STEPS = 8
# Cosine of the angle between two pushes, above which they count as one route. Higher refines more near-duplicates.
SAME_ROUTE_COSINE = 0.6
# Tilts in distinct directions that are refined, at most; and as many late pushes. More covers more routes, more slowly.
MOST_TILT_DIRECTIONS = 24
# Further tilts that are refined because they pay a different amount. More covers more sizes of payoff, more slowly.
MOST_TILT_AMOUNTS = 8
# Nats between two amounts paid, above which they belong to different routes. Lower tells more routes apart.
DISTINCT_AMOUNT_NATS = 4.0
# Nats of cost, below which a route is common. Higher drops more candidates that pay the same as a chosen one.
COMMON_ROUTE_NATS = 4.0
# Cross-entropy rounds that refine the tilts, at most. More lets slow ones settle.
REFINEMENT_ROUNDS = 40
# Paths for each tilt in a round, at most, unless it has many coefficients. More gives steadier tilts, more slowly.
REFINEMENT_PATHS = 256
# Share of paths that tempering keeps effective, here and when imitating. Higher takes smaller, less noisy steps.
TEMPERED_PATH_SHARE = 0.15
# Log of a settled tilt's mass over the largest, below which it is dropped. Lower keeps more minor routes.
NEGLIGIBLE_LOG_MASS = math.log(1e-5)

# --- Learning a sampler (sampler_training.py). Checked by `rare` and `shapes`.

# Steps allowed to a plain pilot path, if there is no last step. More lets slower plain paths join the mixture.
SAMPLER_PILOT_LENGTH = 2000
# Shifts over all parts of a step's mixture, at most. More starts more routes with a part each, and adds parameters.
MOST_MIXTURE_SHIFTS = 24
# Share of training paths that follow the tilts, at least. Higher keeps every route in view, but adds uneven weights.
TILTS_TRAINING_SHARE = 0.2
# Relative variance of one path, below which training minimises the variance and stops imitating. Higher switches
# sooner, when fewer paths carry the estimate of the variance.
IMITATION_END_VARIANCE = 8.0
# Steps of paying paths that an imitation step aims to keep. More gives a less noisy fit and a slower step.
IMITATED_STEPS = 100_000
# Gauss-Newton iterations on the first batch, on later imitated ones, and on the variance. More fits each batch closer.
FIRST_IMITATION_ITERATIONS = 8
IMITATION_ITERATIONS = 3
VARIANCE_ITERATIONS = 2
# Log spread by which imitation may narrow the noise beyond the chief tilt, unpenalised. Higher risks heavy weights.
SAFE_NARROWING = 0.1
# Factor by which dropping tilts may raise a path's mean square. Higher drops more of them.
DROPPED_TILT_FACTOR = 2.0
# Share of a tilt's paths that may be cut off while it still counts as ending. Higher keeps more slow tilts in use.
MOST_CUT_OFF_SHARE = 0.02

# --- Finding and learning lost routes (lost_routes.py, relearning.py, mesh.py). Checked by `routes`, and by the
# scoreboard's potentials and walks.

# Walkers of an ensemble, and its steps if there is no last one, at least. More finds narrower and longer routes.
SMALLEST_ENSEMBLE = (1500, 400)
# Steps, at most, of the search for tilts that checks a given sampler. More checks longer chains, and slows reuse.
TILTED_CHECK_STEPS = 6e6
# Shares of an ensemble's steps that are plain, that have all their noise widened, and that have a shock in one
# variable. Fewer plain ones climb steeper slopes, with noisier weights.
KICK_SHARES = (0.6, 0.25, 0.15)
# Spread that widening adds, over the root of the number of variables; and the spread of a shock. Higher goes further.
KICK_WIDENING, SHOCK_SPREAD = 1.5, 5.0
# Share of the remaining budget that an ensemble may use. Higher checks better under a small budget, and leaves less.
ENSEMBLE_SHARE = 0.2
# Walkers of an ensemble that teaches a lost route, over those of a check. More gives more unrelated paths to imitate.
TEACHING_EFFORT = 4
# Training steps after which a poor sampler's lost paths are taught to it. More leaves it longer to find them itself.
STEPS_BEFORE_TEACHING = 4
# Training steps from a lesson to the first use of the sampler. Fewer leaves its weights with a heavier tail.
STEPS_AFTER_TEACHING = 3
# Share of the imitated weight that lost paths get, at least. Higher learns a minor route better, and the others worse.
TAUGHT_SHARE = 0.3
# Gauss-Newton iterations that fit a new sampler to taught paths, and to a mesh. More fits closer, and takes longer.
TEACHING_ITERATIONS, MESH_ITERATIONS = 20, 60
# Lessons that a mesh may give. Later ones imitate paths, as the mesh may be what loses them.
MESH_LESSONS = 2
# Steps after which a training path is cut off, if a mesh can stand in for the rest. More shows the sampler's errors in
# wells better, and slows each batch.
MESH_TRAINING_LENGTH = 800
# Shift below which v counts as flat at a node, and the weight that holds the proposal to the mesh there, over that of
# the paths themselves. Higher trusts the mesh more, and the paths less.
FLAT_SHIFT, MESH_ANCHOR_WEIGHT = 0.1, 5.0
# Nodes of a mesh, at most. More fits the net to more of the grid, and takes longer.
MESH_NODES = 2000

# --- Probes, and the directions that matter (probes.py, directions.py). Checked by `hard` and `nuisance`.

# Pushed paths, at most, and the steps and the numbers that they aim for. More notices a coordinate that matters only in
# rarer states.
PROBE_PATHS, PROBE_STEPS, PROBE_NUMBERS = 2048, 100_000, 8e6
# Their length if there is no last step, and its limit if there is one.
PROBE_LENGTHS = (200, 2000)
# Least and greatest size of a push on one variable, in standard deviations a step.
PROBE_PUSHES = (0.03, 6.0)
# Numbers that a round of swaps aims for. More tries each coordinate in more states.
PROBED_NUMBERS = 4e6
# Steps over which an adjoint is carried back. More gives slow couplings more weight.
ADJOINT_STEPS = 100
# Directions from which an exact reduction is truncated, and the share of the Gramian that truncation may leave out.
# A larger share fits more chains on a grid, with more variance from what is left out.
FEW_DIRECTIONS, NEGLIGIBLE_DIRECTION_SHARE = 3, 3e-3
# Ratio of a step's greatest slope in a variable to its least, above which the variable is rough. Lower gives more
# variables boxes, which need more points.
ROUGH_SLOPE_RATIO = 8.0

# --- The grid (grid/). Checked by `hard` and `shapes`, and by the scoreboard. Tuples are for 1, 2, … dimensions.

# Nodes of the first fine grid, and the fewest that are of any use. More lowers the error of one path.
GRID_NODES, FEWEST_GRID_NODES = (320, 2500, 8000), (60, 500, 2000)
# Factor on the nodes from each grid to the next, the coarse one included; and the fine grids, at most.
GRID_GROWTH, GRID_STEPS = 3.0, 3
# Points of the quadrature that a node aims for. More places an edge of `stop`, or a big jump, more closely.
GRID_DRAWS = (2500, 100, 100)
# Nodes times points, at most, which bounds the memory; and the same times the steps, which bounds the time.
GRID_MOVES, GRID_WORK = 2e6, 2.5e7
# Numbers in the table of proposals, above which only some steps have their own. More gives larger checkpoints.
LAW_NUMBERS = 4_000_000
# Steps that do have their own, at least. Fewer leaves room for more nodes, but follows a moving state less well.
FEWEST_KEPT_TIMES = 48
# Nats below the answer, down to which the ensemble's states place the first knots. More gives a wider, coarser grid.
LIKELY_STATE_NATS = 14.0
# Share of those knots that lie further out, and how far the last one does, in widths of the states' range.
FAR_KNOTS_SHARE, FAR_KNOTS_REACH = 0.25, 4000.0
# Shares of a finer grid's knots that follow the change in log v, that follow paying paths, and that follow the last
# knots. A smaller last share is likelier to lose a route that the coarse grid underrates.
KNOT_SHARES = (0.45, 0.35, 0.2)
# Visits of a paying path to a slab of nodes, from which it counts as busy. Higher gives minor routes fewer knots.
BUSY_SLAB_VISITS = 0.003
# Nats across a cell, above which it counts as no steeper. Higher spends more knots at the edges of `stop`.
STEEPEST_CELL = 4.0
# Newton's steps, at most, and the change in log v at which they end. Lower takes more of them.
NEWTON_STEPS, SETTLED_NATS = 40, 0.1
# Radius of the lattice of smooth variables, which bounds their shifts; and its finest and its coarsest spacing.
LATTICE_RADII, LATTICE_SPACINGS = (8.0, 6.0, 5.5, 5.0), (0.25, 1.4)
# Intervals of a rough variable, at least and at most. One whose slope grows by this ratio gets three times as many.
ROUGH_INTERVALS, HEAVY_SLOPE_RATIO = (12, 128), 50.0
# Steps up to which a single variable is rough whatever it does. Higher makes larger tables.
BOXED_STEPS = 64
# Share of a box's mean square of v that each neighbour gives. Higher is safer at a jump, and wastes more draws there.
NEIGHBOUR_SHARE = 0.125
# Share of the plain law in each step's. It bounds a step's weight, and adds variance on every step that is pushed hard.
PLAIN_STEP_SHARE = 0.01
# Variance of a smooth variable's proposal, at least and at most. Below 0.5 a weight's variance can be infinite.
PROPOSAL_VARIANCES = (0.7, 9.0)
# Paths that measure a grid's sampler, and the steps after which v stands in for them. More measures it better.
GRID_PILOT_PATHS, GRID_PILOT_LENGTH = 1000, 500

# --- Wells and passage times (metastable/). Checked by `hard` and `passages`, and by the scoreboard.

# Share of the first pilot's paths that must still be going for wells to be sought, if the chain has no cost.
WAITING_SHARE = 0.25
# Paths that show how a well relaxes, and their steps: at first, and at most without a cost and with one. Longer
# admits slower wells.
RELAXING_PATHS, RELAXING_LENGTHS = 256, (64, 1024, 16_384)
# Typical distances from the middle, beyond which such a path has left the well. Lower trims the well's own tails.
STRAY_SPREADS = 7.0
# Probes that are let go, and the relaxation times that they get to reach a core. Fewer of the second takes more
# shallow wells for metastable.
RELEASED_PROBES, SETTLING_RELAXATIONS = 400, 30
# Wells, at most. A sampler is trained for each pair.
MOST_WELLS = 6
# Relaxation times before plain paths in a well are counted. Fewer leaves more of their start in the result.
BURN_IN_RELAXATIONS = 6
# Cycles over which their starts are spread, if they keep in phase. Fewer leaves the phases less even.
STAGGERED_CYCLES = 24
# Plain paths in a well, and their steps in a block. More paths take longer to burn in, and fewer pay more for calls.
STAYING_PATHS, STAYING_STEPS = 2048, 64
# One in this many of the steps from a core is taken again with a kick. Fewer measures rare jumps better, and is slower.
KICK_SPACING = 4
# Excursions for each of those steps. More suits a poorer sampler.
EXCURSIONS_PER_STEP = 0.008
# Sensitivities of the answer to a rate, below which it is not sampled, and below which it is not trained or doubted.
SLIGHT_SENSITIVITIES = (1e-6, 1e-3)
# Share of excursions whose starts ignore the committor. Higher is safer if that is poor, and wastes more of them.
PLAIN_EXIT_SHARE = 0.1
# Share of the plain paths from the start below which a well's entry gets a sampler, and its paths in a block.
RARE_ENTRY_SHARE, ENTERING_PATHS = 0.1, 1024
# Error of a mean stay that is allowed for, in relaxation times; and of a crossing's cost, as a share of it.
STAY_ALLOWANCE, CROSSING_ALLOWANCE = 0.5, 0.1
# Predicted steps of plain sampling, below which it is used in place of excursions.
STEPS_WORTH_EXCURSIONS = 4e7
# The same if excursions are too biased for the tolerance, or if there are no wells. Above it something is trained.
AFFORDABLE_PLAIN_STEPS = 1.2e9
# A probe's cost over a well's mean cost, above which an ensemble looks for rare large costs. Lower looks more often.
EVEN_COST_RATIO = 1e4

# --- Populations and weight windows (population.py). Checked by `hard` and `routes`.

# Numbers in a population's states and noise, within these limits on its paths. More leaves the processor's cache.
POPULATION_NUMBERS, POPULATION_SIZES = 150_000, (2048, 16_384)
# Times that a path of mean length is held to the window, in a population that is kept full. More takes longer.
LOOKS_IN_A_PATH = 16
# Steps after the last path began, from which v may stand in for the few that are left; and the share of the tolerance
# that those may hold. A higher share ends a heavy tail of lengths sooner, and widens the interval.
STRAGGLER_STEPS, STRAGGLER_SHARE = 3000, 0.15
# Ratio of the steps at which paths are held to the window. Closer to 1 looks more often, which takes longer.
WINDOW_SPACING = 1.06

# --- Quasi-Monte Carlo paths (noise_streams.py). Checked by `asian`, and by `shapes` for chains with no last step.

# Leading variables of a path that a design arranges. More can lower the error, and costs more for each step.
RQMC_PATH_VARIABLES = 64
# Steps that a design spans, if there is no last step. More suits long paths, and wastes noise on short ones.
RQMC_OPEN_STEPS = 64
# Share of the variance that one direction may leave, for the points to be turned along it; and their spread there.
# A wider spread suits a steeper payoff, and weights the other directions more unevenly.
UNALIGNED_SHARE, ALIGNED_SPREAD = 0.05, 1.4

# --- Warnings (estimators.py, path_integrand.py). `shapes` shows false alarms; no benchmark checks for missed ones.

# Share of the answer, and of the paying paths, that may rest on noise too far out to map. Lower warns more often.
OUT_OF_REACH_SHARE = 1e-4

# --- Plain value functions (estimators.py, look_ahead.py, fitted_td.py, gauss_newton.py). No benchmark checks these.

# Share of plain paths beside a look-ahead proposal, which may miss a route. No weight can exceed its inverse.
# Higher is safer with a poor value function, and wastes more paths with a good one.
LOOK_AHEAD_PLAIN_SHARE = 0.05
# Variance of a look-ahead proposal, at least. Lower follows v more closely; below 0.5 a weight's can be infinite.
LOOK_AHEAD_LEAST_VARIANCE = 0.6
# Steps that a batch of fitted TD aims for. More draws the fitted rows from more paths.
TD_BATCH_STEPS = 30_000
# Visited states that each of its regressions uses, at most. More gives a less noisy fit and a slower step.
TD_FITTED_ROWS = 6000
# Iterations of each of its regressions. More fits each batch closer.
TD_ITERATIONS = 8
# States and iterations for the rough value function of a trained control or sampler. More makes it less rough.
ROUGH_VALUE_ROWS = 2000
ROUGH_VALUE_ITERATIONS = 12

# --- Optimal stopping (stopping_regression.py, stopping_bounds.py). Checked by `bermudan`.

# Share of the budget that learning the rule may use. Higher leaves less for the two bounds.
STOPPING_TRAINING_SHARE = 0.6
# Bumps in the first pass for each coordinate, counting up to four. More narrows the bounds' gap, and slows every step.
FIRST_BUMPS = 20
# Backward passes, at most. Each further one has twice the bumps and twice the paths.
BACKWARD_PASSES = 3
# Regression paths for each bump. More overfits less, and takes longer.
PATHS_PER_BUMP = 50
# Shares of the bumps that are placed in turn. The later ones go where the fit is worst, as at the edge of stopping,
# so a larger second share gives more detail there and less elsewhere.
BUMP_SHARES = (0.7, 0.3)
# Standard deviations of a whole path's noise, by which half of the regression paths drift at random. It is divided by
# the number of noise variables. Higher fits the tails better and the centre worse.
REGRESSION_PATH_DRIFT = 2.0
# Ridge of the regressions, relative to the size of the Gram matrix. Higher is more stable, and more biased.
STOPPING_RIDGE = 1e-9
# Paths on which a pass's two bounds are measured. More judges the passes more surely, and takes longer.
GAP_CHECK_PATHS = 500
# Inner draws for the upper bound, if the gap is too wide for `estimate` without them. More hardly narrows it further.
INNER_DRAWS = 32
