"""The constants of Stein control variates that were fitted to benchmarks, in the order of the stages that use them.

Each comment gives the unit, and then what a change does. The benchmarks are described in docs/benchmarks.md.
"""

import math

# --- Checks of Stein's identity ---
# `benchmarks/stein.py accuracy` would show false alarms, as a loss of accuracy. No benchmark checks that real faults
# are caught.

# Distinct draws below which the result is the plain mean, marked unreliable. Raising it gives up on larger samples.
FEWEST_DISTINCT_DRAWS = 12
# Chance of a false alarm from each kind of test, over all the coordinates. Raising it catches slighter faults, and
# falls back on the plain mean more often.
IDENTITY_FALSE_ALARM = 1e-4
# Outermost draws in the narrowest test for a bound. Lowering it looks closer to the edge, with a less exact test.
FEWEST_DRAWS_AT_EDGE = 32
# Log-likelihood ratio above which a hyperparameter's tail has too few draws. Sound runs of NUTS reach about 5. Lowering
# it catches slighter funnels.
MISSED_TAIL_EVIDENCE = 12.0
# Factor by which the density narrows towards a tail, for that to be a neck. Lowering it flags more slow chains.
LEAST_NECK_NARROWING = 2.1
# Factor on the standard errors of a chain with such a neck, up to the plain ones. Lowering it lets more bias through.
NECK_CAUTION = 3.0
# Share of the transitions that may diverge, at the price of a wider interval, before every result is doubtful.
MOST_DIVERGENT_SHARE = 0.001
# Standard deviations of a quantity that are then added to its error, times that share. Raising it widens the interval.
DIVERGENCE_ALLOWANCE = 4.0

# --- Separate modes ---
# Checked by `benchmarks/stein.py accuracy`, as far as its targets have several modes.

# Draws on each side of a cut that the score is averaged over. Larger ones see through more noise, but need larger
# modes.
VALLEY_FLANKS = (4, 8, 16)
# Fall in log-density, from those draws to the cut, that separates two modes. Lowering it splits at shallower valleys.
LEAST_VALLEY_DEPTH = 0.5
# Fall in log-density across a gap, as the scores before it predict, that sets the draws beyond it apart. Lowering it
# splits off nearer groups.
LEAST_GAP_FALL = 5.0
# Share of that fall that the score beyond the gap may predict; a tail predicts more than a mode does. Raising it
# mistakes more tails for modes.
MOST_GAP_FALL_SHARE = 0.4
# Coordinate axes that are searched for a valley. Raising it finds more in many dimensions, more slowly.
MOST_VALLEY_AXES = 16
# Clusters whose connecting lines are searched too. Raising it tries more directions, at a quadratic cost.
VALLEY_CLUSTERS = 8
# Draws that those directions are found from. Raising it sees smaller modes, more slowly.
MOST_CLUSTERED_ROWS = 2000
# Roughly independent draws that a mode needs to take part in fitting. Raising it leaves more small modes out.
FEWEST_DRAWS_IN_MODE = 4

# --- Preparing the data, and ridge regression ---
# Checked by `benchmarks/stein.py accuracy` with both samplers, and for time by `benchmarks/stein.py large`.

# Correlation, beyond chance, at which the coordinates are rotated. Raising it keeps the user's axes more often, along
# which integrands tend to be simple.
LEAST_ROTATED_CORRELATION = 0.3
# Rows on which each fit's left-out error is computed. Raising it makes the choice of fit surer and slower.
MOST_CHECKED_ROWS = 2400
# Those rows times the integrands, beyond which fewer rows are checked, down to a quarter. Raising it takes more memory.
MOST_CHECKED_VALUES = 1_200_000
# Integrands that draw up the shortlist of ridges. Raising it suits unlike integrands better, more slowly.
SAMPLED_INTEGRANDS = 6
# Successive rows of a chain that are left out together. Raising it guards better against overfitting a slow chain.
LONGEST_LEFT_OUT_BLOCK = 40
# Unchecked rows for each column that a regression may always use. Raising it gives wide fits more rows, more slowly.
RIDGE_ROWS_PER_COLUMN = 4
# Rows times columns squared, beyond which the rows are thinned towards that number. Raising it thins less.
RIDGE_WORK = 1e10
# Polynomial terms that are fitted by default with no penalty, beside a kernel or a net. Raising it keeps the quadratics
# in more dimensions.
MOST_UNPENALISED_TERMS = 300

# --- What the default spends ---
# Checked by `benchmarks/stein_summary.py` and `benchmarks/stein.py accuracy`.

# Operations that one fold's fit may cost, for each factor by which it is hoped to cut the variance. Raising it tries
# more fits.
TRIAL_WORK = 1.5e9
# Bounds on that factor. Raising the first tries more cheap fits that trail, and the second more costly ones that lead.
LEAST_HOPE, MOST_HOPE = 0.02, 60.0
# That factor for a kind of control that has not been tried, over the share of the variance that is left. Raising it
# tries kernels and nets where polynomials do better.
UNTRIED_HOPE = 300.0
# Rows at which that factor is at least 1, falling with their square. Raising it tries everything on larger samples.
FEW_ROWS = 800

# --- Hierarchical models ---
# Checked by `benchmarks/stein_summary.py`.

# Rows from which a hierarchy is looked for. Lowering it spends that time on smaller samples too.
FEWEST_HIERARCHY_ROWS = 100
# Rows that its layers are fitted to. Raising it gives a closer, slower fit.
MOST_HIERARCHY_ROWS = 4000
# Rows times the share of the scores' nonlinearity that a hyperparameter must explain; chance gives about 3 to 10.
# Lowering it takes weaker ones.
HYPERPARAMETER_EVIDENCE = 15.0
# Mean square of the scores' misfit, above which more hyperparameters are sought. Lowering it looks more often.
CLOSE_FIT = 1e-3
# Share of that misfit, or of the variance of the scores' log-sizes, that one must explain. Lowering it mistakes skewed
# coordinates for hyperparameters.
HIDDEN_SHARE = 0.04
# Hyperparameters at most. Raising it leaves each a lower degree.
MOST_HYPERPARAMETERS = 5
# Bounds on the basis in the hyperparameters: its degree, its terms, and the rows for each term. Looser ones give
# closer fits that extrapolate worse.
MOST_HYPER_DEGREE, MOST_HYPER_TERMS, ROWS_PER_HYPER_TERM = 8, 56, 30
# Rows that each fitted term is counted as using up, since a chain's rows are alike. Raising it smooths more.
SMOOTHING_CAUTION = 4.0
# Layers after the first. Raising it follows more kinds of coupling, more slowly.
MOST_ROTATED_LAYERS = 3
# Share of the misfit so far that a layer must get below. Raising it keeps layers that fit only noise.
LAYER_PROGRESS_RATIO = 0.85
# Features in the regression that follows. Raising it keeps the minor ones in more dimensions, more slowly.
MOST_HIERARCHY_TERMS = 900

# --- Polynomials ---
# Checked by `benchmarks/stein.py accuracy`, and the lasso by `benchmarks/stein.py wide`.

# Degrees, tried in turn. Closer ones take more fits, and the search gives up at a lower degree.
POLYNOMIAL_DEGREES = (1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30)
# Terms at which the degree stops rising. Raising it allows closer, slower fits.
MOST_TRIED_TERMS = 1200
# Factor on a coefficient's prior size for each degree. Lowering it penalises high degrees more.
COEFFICIENT_DECAY = 0.5
# Share of the best variance so far that a higher degree must get below. Raising it goes on for smaller gains.
DEGREE_PROGRESS_RATIO = 0.9
# Terms below which a degree under 4 never counts as a failure to improve. Raising it tries more degrees.
FEW_POLYNOMIAL_TERMS = 20
# Terms up to which the default tries the lasso. Raising it does so in more dimensions, more slowly.
MOST_LASSO_TERMS = 700
# Integrands up to which the default tries the lasso. Raising it costs a separate fit for each one more.
MOST_LASSO_INTEGRANDS = 8
# Folds that choose the lasso's penalty. Raising it makes the choice surer and slower.
LASSO_FOLDS = 4
# Rows that the lasso uses, besides the checked ones. Raising it gives a closer, slower fit.
MOST_LASSO_ROWS = 3000

# --- Quadratics that are too many for the folds ---
# Checked by `benchmarks/stein_summary.py`.

# Terms at most, and their most for each distinct draw. Raising either fits them in more dimensions, at a cubic cost.
MOST_WIDE_TERMS, MOST_WIDE_SHARE = 3000, 0.8
# Correlation time, in draws, beyond which they are not tried. Raising it lets more leak between stretches.
MOST_WIDE_MEMORY = 12
# Their hoped-for gain over linear controls, given draws to spare. Raising it tries them beside better controls.
WIDE_GAIN = 30.0
# Stretches that are left out in turn, at least; and the most rows in one. More give each fit more draws.
WIDE_FOLDS, MOST_WIDE_FOLD_ROWS = 40, 400
# Ridge on their terms, as a share of each one's size. Raising it helps where they gain little, and hurts elsewhere.
WIDE_RIDGE = 0.003

# --- Kernels ---
# Checked by `benchmarks/stein.py accuracy` and `benchmarks/stein.py rate`.

# Bandwidths to try, as multiples of the typical distance between draws. Each one more costs a small fit.
BANDWIDTH_FACTORS = (0.25, 0.5, 1.0, 2.0, 4.0)
# Rows on which the bandwidth and kernel are chosen. Raising it makes the choice surer and slower.
KERNEL_SCREENING_ROWS = 250
# Centres of a kernel fit, at most. Raising it resolves finer detail, at up to a cubic cost.
DEFAULT_KERNEL_CENTRES = 700
# A screened kernel's variance is hoped to fall with the rows to this power over the dimension. Raising it makes the
# default fit more kernels.
KERNEL_RATE = 10.0
# Multiple of the least variance so far above which a screened kernel is not fitted to all the rows. Raising it makes
# more of those fits.
HOPELESS_KERNEL_RATIO = 50

# --- Nets ---
# Checked by `benchmarks/stein.py accuracy`, and for time by `benchmarks/stein.py large`.

# Widths of the hidden layers of the net that the default tries. Larger ones are more flexible and slower.
DEFAULT_NET_HIDDEN = (16,)
# Coordinates up to which the default tries a net. Raising it tries larger, slower nets.
MOST_NET_DIMENSIONS = 30
# Integrands up to which the default tries a net. Raising it costs a separate net for each one more.
MOST_NET_INTEGRANDS = 4
# Rows from which the default tries a net. Lowering it spends that time on smaller samples too.
FEWEST_NET_ROWS = 300
# Levenberg-Marquardt iterations between checks on the held-out rows. Raising it trains further, and notices overfitting
# later.
NET_ITERATIONS_PER_STEP = 8
# The same for L-BFGS, which trains a module that is too large for that method.
LARGE_NET_ITERATIONS_PER_STEP = 50
# Rows times weights squared that one iteration may cost. Raising it gives a net more rows, more slowly.
NET_WORK = 4e8
# Rows that this allowance gives at most. Raising it does the same for small nets.
MOST_NET_ROWS = 4000
# Rows for each weight that a net may use whatever they cost. Raising it does the same for large nets.
NET_ROWS_PER_WEIGHT = 4
# Share of its best variance so far that a net's step must get below. Raising it goes on for smaller gains.
NET_PROGRESS_RATIO = 0.95
# Factor by which a step can be hoped to cut the variance. Raising it trains a trailing net for longer.
FASTEST_NET_PROGRESS = 6.0

# --- Blending and cross-fitting ---
# Checked by `benchmarks/stein.py accuracy` and `benchmarks/stein.py recorded`.

# Multiple of the least variance up to which a fit may join the blend. Raising it admits poorer fits.
BLEND_RIVAL_RATIO = 20
# Fraction of the largest share below which a fit is dropped from the blend. Raising it gives cheaper controls.
LEAST_BLEND_SHARE = 0.03
# Pairs of the most draws and the folds used for them. More folds give each fit more draws, which matters most for small
# samples, and take more fits.
CROSS_FITTING_FOLDS = ((300, 10), (2000, 6), (math.inf, 4))
# Terms up to which the safeguard polynomial is quadratic, not linear. Raising it keeps that in more dimensions.
MOST_SAFEGUARD_TERMS = 600
# Multiple of the largest effect of one draw under the safeguard at which its effect under the control is clipped.
# Raising it clips less, for less bias and more risk.
OUTLIER_LEEWAY = 2.0
# Draws for each outlier beyond the first that may be clipped. Raising it clips fewer.
DRAWS_PER_CLIPPED_OUTLIER = 500
# Standard deviations of an integrand, over the draws' number, that an unseen tail may add to a standard error; and the
# most by which that may multiply it. Raising either widens the intervals of the best controls.
UNSEEN_TAIL, MOST_UNSEEN_FACTOR = 0.5, 8.0
# Distinct draws from which such allowances count in full. Lowering it widens the intervals of small samples, which
# cover without them.
LARGE_SAMPLE = 2000

# --- Warnings about the result ---
# Coverage is checked by `benchmarks/stein.py accuracy` and benchmarks/all_estimators.py.

# Empirical likelihood statistic, about a squared normal variable, above which a control's mean is taken not to be 0.
# Lowering it rejects more controls.
LOPSIDED_STATISTIC = 16
# Chance below which the control's shift of the mean is warned of. Raising it warns more often.
IMPLAUSIBLE_SHIFT_CHANCE = 1e-7
# Effective draws below which the chains are called too short. Raising it warns more often.
FEWEST_INDEPENDENT_DRAWS = 10
# Share of the values' spread that a control must leave for a heavy tail to be warned of. Lowering it warns more often.
MOSTLY_REMOVED_SHARE = 0.3
# Standard deviations from the mean to the farthest value, beyond which such a control earns no narrower interval.
# Lowering it gives up the gain of more skewed integrands.
LONG_TAIL_SPREADS = 7.0
