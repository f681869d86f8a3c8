"""The tuning constants of learning, with what each trades off. None can bias an estimate."""

# The small network

#: Its hidden layers. A step of training costs the cube of the number of weights.
LAYERS = (16, 16, 16)
#: Up to this dimension every coordinate is a feature.
ALL_COORDINATES_DIM = 12
#: Beyond it: linear forms, and the most of their entries that are trained.
LINEAR_FORMS, TRAINED_ENTRIES = 6, 250
#: A direction with a smaller share of the gradients' variance than this is no feature.
FAINT = 1e-7
#: Paths on which sizes and directions are measured.
DESIGN_PATHS = 1024

# The places at which the residual is taken

#: Guided paths and their cells, and the steps of training that they serve.
PATHS, CELLS, STEPS_PER_WALK = 384, 32, 6
#: For a steady state, the lives of a path that a walk lasts.
LIVES = 3.0
#: The shares of the paths that start late, as children do, and that take this much more noise
#: before they start.
LATE_SHARE, WIDER = 0.4, 1.4
#: Where `f` steers the paths, this share of the late ones go far: their noise has so much more
#: variance over all its coordinates together.
FAR_SHARE, FAR = 0.4, 12.0
#: The share that lean towards where the network is steep, which a large `Gamma` may make matter.
LEANING_SHARE = 0.25
#: The share whose noise has another width all along, and the range of those.
TEMPERED_SHARE, WIDTHS = 0.4, (0.5, 1.3)
#: Places on the boundary that are kept of a walk.
EDGE_PLACES = 4096
#: A place weighs as much as its `Gamma`, within these limits.
WEIGHTS = (0.25, 16.0)
#: The steps over which the window of time opens from `T` back to the start. Newton's method needs a
#: start that is near, and each window gives the next one that.
RAMP = 20
#: The shares of a limit on steps, and of one on seconds, by which the window is open in any case.
RAMP_SHARE_OF_STEPS, RAMP_SHARE_OF_TIME = 0.35, 2 / 3

# Levenberg and Marquardt's method

#: Places in a step for each weight, in pieces that run side by side; and others, to judge it on.
PLACES_PER_WEIGHT, PIECES, JUDGED_ON = 2.0, 2, 1024
#: A place is drawn in proportion to this, plus its residual over the mean one.
EVEN_CHANCE = 0.5
#: A step is accepted if the loss grows by less than `SETBACK`. The pairs multiply the damping and
#: the length of the next step, after a rise and after a fall.
SETBACK, AFTER_A_SETBACK, AFTER_A_GAIN, SHORTEST_STEP = 1.3, (1.5, 0.75), (0.5, 1.1), 0.1
#: Of the mean diagonal of `J^T J`: at first, at least (float32 resolves no less), and at most.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-1, 1e-7, 1e1
#: The share of the last steps' `J^T J` that is kept, so that more places shape a step.
MEMORY = 0.5
#: Attempts at one step, each with more damping.
TRIES = 4

# Training on labels

#: The steps of a walk, and the power by which they shrink towards `T`.
WALK_STEPS, WALK_GRADING = 32, 1.7
#: Its paths, at least and at most, and between those limits their coordinates together.
WALK_PATHS, WALK_NUMBERS = (128, 512), 2**16
#: Its steps in the mean life of a path, at least, if a boundary soon stops them.
STEPS_IN_A_LIFE = 8
#: Limits on its slopes: `a T`, and a step's drift over its noise.
FASTEST_GROWTH, LONGEST_PUSH = 2.0, 3.0
#: SOAP's rate, its steps up to that, and the labels in each of them.
RATE, WARM_UP, MINIBATCH = 4e-3, 50, 512
#: The steps of training after which it falls like their root, since the labels' noise then rules.
SETTLING = 8
#: Its factor for the general network's last layer. Faster ridges would lose their directions.
SPEED_OF_GATES = 5.0
#: In sizes of a slope: the loss is quadratic in a miss below this, and linear above.
SMALL_MISS = 0.1
#: In the same units, the slope beyond which a label counts ever less.
STEEP = 4.0
#: The share of the time that the first walk covers, and the steps until walks cover all of it.
FIRST_WINDOW, OPENING = 0.1, 12
#: The steps of `learn` if it is given none; those of a run's first stage; and the factor by which
#: each further stage raises them.
USUAL_STEPS, FIRST_STAGE, STAGE_FACTOR = 200, 40, 4
#: The work of a step: evaluations of the network for each label, and its overhead in numbers.
CALLS_PER_LABEL, STEP_OVERHEAD = 14, 1.5e7

# Training for rights to exercise

#: The legs of a step's walks, and the most if they have many dates; and the inner moves of each.
LEGS, MOST_LEGS, INNER_MOVES = 2048, 8192, 16
#: Up to so many legs, a label is the mean over one alone. Beyond, it reaches as many times further.
REMEMBERED = 10
#: One leg in so many gets a label between its dates too, if nothing will read the network there.
BETWEEN_DATES = 16
#: The share of the time left for which a walk's start is scattered.
SCATTER = 0.02
#: SOAP's rate, and the steps of a run's first stage: as a rule, and for the fewest trees.
DATED_RATE, FIRST_DATED_STAGE, FEWEST_DATED_STEPS = 5e-3, 80, 8

# Grids

#: The work that one grid may take: for a second opinion, in a run's first stage, and in `learn`.
OPINION_WORK, FIRST_GRID_WORK, USUAL_GRID_WORK = 3e7, 1.5e8, 5e8
#: Up to this work a finer grid is made in any case: it costs less than a trial of its correction.
CHEAP_GRID = 5e7
#: The work for each of the `steps` that `learn` is given.
GRID_STEP_WORK = 1e7
#: No finer grid is made once the error is below this share of the tolerance.
OPINION_SHARE, GRID_SHARE = 1 / 4, 1 / 16
#: The most dimensions in which a run asks for a second opinion.
OPINION_DIM = 2
#: The relative error at which `learn` stops.
GRID_RTOL = 1e-4

# When the small network stops

#: Training has stopped paying once so many steps leave over this share of the loss.
PLATEAU_STEPS, PLATEAU = 30, 0.8
#: The most steps of the small network in one stage, if it is given no other limit.
MOST_STEPS = 1000

# Learning within `estimate`. Work is counted in numbers, of which a core does about 1e8 a second.

#: The work beyond which trees alone give way: about that of training a network and correcting it.
PATIENCE_WITH_TREES = 3e9
#: The same for a linear equation whose paths take steps or meet dates. Its work counts for less,
#: since nothing branches, and its surrogates gain less, since they are often rough.
PATIENCE_WITH_STEPS = 1e11
#: The same where a grid may do, by the dimension. The least of them also precedes any finer grid.
PATIENCE_WITH_GRID = {1: 3e8, 2: 3e8, 3: 1e9}
#: The same before another way to learn is tried, once one has done all that it can.
PATIENCE_WITH_ANOTHER = 2e10
#: The same for a small network of so many steps, which is then trained as long again.
PATIENCE_WITH_NETWORK, USUAL_STAGE = 5e9, 60
#: The most stages of one way to learn.
STAGES = 4
#: Guided paths that cost as much as a step; and so many that it is worth waiting for better steps.
PATHS_PER_STEP, MANY_PATHS = 300, 30_000
#: A guided path's variance over the training loss. It is large because the loss leaves out the
#: cost of remainders, and rare large weights.
VARIANCE_PER_LOSS = 3000
