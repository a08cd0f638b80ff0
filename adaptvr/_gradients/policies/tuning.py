"""The constants of the policy gradients that were fitted to benchmarks, in the order of the stages that use them.

Each comment gives the unit, and then what a change does. The benchmarks are described in docs/benchmarks.md.
"""

# --- The critic of a policy gradient ---
# Checked by `benchmarks/gradients.py regulator` and `cartpole`. The docstring of `policy_gradient` quotes the first
# two.

# Episodes that train a critic by default, at least. Raising it gives a small run a better critic, at more cost.
FEWEST_TRAINING_EPISODES = 64
# Those episodes, at most. Raising it does the same for a large run.
MOST_TRAINING_EPISODES = 1000
# Those episodes, when the length of the run is not known. Raising it does the same; no benchmark checks this one.
USUAL_TRAINING_EPISODES = 300
# Share of `max_seconds` for a critic's episodes and its fit. Raising it leaves fewer episodes for the estimate; no
# benchmark checks this one.
CRITIC_TIME_SHARE = 0.5
# Episodes that are held out to choose among critics, at least. Raising it makes the choice surer and the fits poorer.
FEWEST_HELD_EPISODES = 4
# Inputs up to which the quadratic has cross terms. Raising it allows closer fits, which need more episodes.
MOST_CRITIC_INTERACTION_INPUTS = 24
# Steps that a stretch of time needs for each term. Raising it gives fewer, longer stretches.
CRITIC_ROWS_PER_TERM = 10
# Steps that one stretch is fitted to. Raising it gives a closer, slower fit.
MOST_CRITIC_ROWS = 6000
# Steps times terms times points of a polynomial's fit, at most. Raising it lets a large one use more episodes.
MOST_CRITIC_WORK = 2e8
# Stretches of time, at most. Raising it follows a long episode more finely, with more fits.
MOST_CRITIC_PARTS = 200
# The λ of the λ-returns, from 0 to 1. Raising it relies less on the critic's later values, and gives noisier targets.
CRITIC_LAMBDA = 0.8
# Times that a stretch's targets are recomputed and fitted; a net takes twice as many. Raising it comes
# nearer to the fixed point, more slowly.
CRITIC_SWEEPS = 3
# Sweeps for an endless task, at most, and the change in its values, over their spread, at which they end. Raising the
# first or lowering the second comes nearer to the fixed point; no benchmark checks these.
MOST_ENDLESS_SWEEPS = 25
ENDLESS_TOLERANCE = 1e-3
# Iterations of the fit in each sweep. Raising it fits a net more closely, and more slowly.
CRITIC_ITERATIONS = 8
# Action coordinates up to which Q's cross terms are modelled. Raising it removes more noise, for a quadratic number of
# calls to the critic.
MOST_PAIRED_ACTIONS = 6

# Choices up to which each has its own term in Q, and the number of pools that more choices or categories share.
# Raising either gives a finer critic, which needs more episodes.
MOST_CHOICES, BUCKETS = 1000, 64
# Share of the held-out episodes that are scaled down before critics are compared. Raising it gives a steadier choice,
# which cares less for the tail.
TAMED_SHARE = 0.02
# Share of its baseline's variance below which a polynomial Q is kept without trying others. Raising it saves time.
GOOD_ENOUGH_SHARE = 0.1

# --- The critic's nets ---
# Checked by `benchmarks/policy_controls.py`.

# Units in each hidden layer. Raising them fits finer detail, more slowly.
NET_HIDDEN = (64, 64, 64)
# Adam's step size. Raising it fits sooner and more noisily.
NET_STEP_SIZE = 6e-3
# The weights' decay, in step sizes, is the first of these over the number of steps, and at most the second. Raising
# them gives smoother nets.
NET_PRIOR_STEPS, MOST_NET_DECAY = 1500, 0.2
# Updates over which the weights are averaged. Raising it gives less noise, and staler values.
NET_AVERAGED_UPDATES = 200
# Steps in one update, updates in a round, and steps whose targets a round works out. Raising the second uses staler
# targets, and raising the others gives less noise at more cost.
NET_BATCH, NET_ROUND_UPDATES, NET_ROUND_STEPS = 256, 100, 15_000
# The λ of the returns that the effects of the action and the noise are fitted to. Raising it gives noisier targets
# that rely less on V.
NET_EFFECT_LAMBDA = 0.4
# The unit of those effects, over the spread of the returns. Raising it lets their nets move faster.
NET_EFFECT_SCALE = 0.2
# Entries of an action or noise up to which cross terms are fitted. Raising it removes more noise, given more episodes.
MOST_PAIRED_NET_TERMS = 3
# Rounds before the net is first judged; and passes over the steps, and rounds, at most. Raising them trains for longer.
FIRST_NET_ROUNDS, NET_PASSES, MOST_NET_ROUNDS = 3, 100, 100
# Share of its variance that four times the training must get below for the net to go on. Raising it goes on for less.
NET_PROGRESS = 0.97

# --- Policy search ---
# Checked by `benchmarks/gradients.py cartpole`. The docstring of `SGD` quotes the first.

# Episodes for each update, by default. Raising it gives less noisy, more expensive updates.
EPISODES_PER_UPDATE = 16
# Earlier batches that a critic is fitted to, and steps up to which a net keeps more. Raising them gives more episodes,
# from staler policies.
REMEMBERED_BATCHES, REMEMBERED_STEPS = 3, 10_000
# The net's passes over as many steps as a batch has, after each batch; its updates at least; and its rounds at most.
# Raising them follows the policy more closely, and more slowly.
MOVING_PASSES, FEWEST_MOVING_UPDATES, MOST_MOVING_ROUNDS = 16, 30, 10
# Batches on which the critics are compared and shrunk. Raising it gives a surer, staler choice.
JUDGED_BATCHES = 5
# Episodes of each that are judged, if every one takes a backward pass of its own. Raising it makes the same trade.
MOST_SLOWLY_JUDGED = 32
# Batches between tries of a polynomial that is behind the net. Raising it saves time, and notices a change later.
RESTING_BATCHES = 10
