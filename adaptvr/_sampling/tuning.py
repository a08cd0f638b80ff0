"""The constants of the checks for lost failure modes and routes that all kinds of problem share.

Each comment gives the unit and the effect of a change. ``benchmarks/scoreboard.py`` checks what they catch, and the
benchmarks of each kind show their price and their false alarms.
"""

# --- What a sample cannot have seen (unseen_mass.py).

# Draws that the sample is expected to have had, below which a group of known failures counts as unseen. Raising it
# widens more intervals.
UNSEEN_DRAWS = 1.0
# Standard errors, and share of the answer, that the probability left unseen must both exceed to make a result doubtful.
# Less only widens the interval. Lowering either warns more often.
DOUBTFUL_UNSEEN_ERRORS = 2.0
DOUBTFUL_UNSEEN_SHARE = 0.01

# --- The weighted ensemble (ensemble.py).

# Steps that an ensemble aims for, over all its walkers. More measures each route better, and slows every check.
ENSEMBLE_STEPS = 200_000
# Walkers, at most. More finds narrower routes.
MOST_WALKERS = 8000
# Steps for which it walks if there is no last step: a multiple of a typical paying path, up to a limit. More reaches
# longer routes.
LENGTHS_WALKED, LONGEST_WALK = 3, 2000
# Factor on the paths from the later half of a walk that was cut short, if most of them are lost. They stand for all
# longer ones. Higher notices slower routes, and warns more often.
LATE_PATH_FACTOR = 20.0
# Walkers for each cell of a grid. Fewer gives finer cells, with noisier probabilities.
WALKERS_PER_CELL = 8
# Coordinates, at most, for which there are grids. Their cost grows as its square.
MOST_GRID_COORDINATES = 8
# Walkers, at least, for which there are grids. Fewer, spread over grids, lose a long climb along one coordinate.
FEWEST_GRID_WALKERS = 1200
# Share of the walkers that the grids place, if there are any. The rest go by the tails of the coordinates' sum.
GRID_SHARE = 0.9
# Share of the answer down to which a route is looked for. Lower spreads the walkers over more states.
SLIGHTEST_ROUTE_SHARE = 1e-3
# Power of its probability by which a region beyond that gets walkers. Lower looks further for rare large payoffs.
DEEP_CELL_POWER = 0.3
# Paying paths that are kept as evidence. More shows smaller routes, and takes longer to weigh.
EVIDENCE_PATHS = 400
# A path's weight under a sampler, over the answer, above which the sampler has lost it. Lower retrains more often.
LOST_PATH_WEIGHT = 1e4
# Share of the answer that lost paths must carry to send them back into training. Lower retrains for smaller routes.
# An ensemble that has only just found a route can give it a hundredth of its true share.
LOST_SHARE = 0.0003

# --- The check of a sampler that the user gives. A pilot shows its routes, and the size of the answer.

# Paths of the pilot, at most. More gives closer shares in `Estimate.modes`, and lists smaller routes.
ROUTE_PILOT_PATHS = 512
# Share of the budget for the pilot and the ensemble. Higher checks better under a time limit, and samples less.
CHECK_SHARE = 0.3
# Share of the pilot's paths that must pay for a trained sampler that has lost a route to be trained further. One that
# pays less is poor everywhere, and only gets the warning.
REPAIRED_PAYING_SHARE = 0.05

# --- Telling routes apart, for `Estimate.modes` (routes.py).

# Paths in the valley between two groups, over those near the smaller one's centre, below which they are two routes.
# Higher lists more routes.
VALLEY_DEPTH = 0.5
# Distance between two routes, over their distance from the start, at least. Lower lists more routes.
ROUTE_DISTANCE = 0.25

# --- Weight windows (windows.py) ---
# Checked by the scoreboard's wide chains.

# A path faces roulette below the first multiple of the running estimate, and is split above the second. A narrower
# window evens the weights more, and adds the noise of resampling more often.
WINDOW_EDGES = (0.4, 2.0)
MOST_WINDOW_COPIES = 32  # of one path at one step. Raising it follows a sudden rise of v sooner.
