"""The tuning constants of `Guided`, with what each trades off. None can hide a bias."""

# Cells

#: Of the pilot's walks. They resolve a tenth of the time, and take a few dozen milliseconds.
SURVEY_CELLS = 12
#: Beyond this a path costs more than its remainder, and torch's overhead rules.
MOST_CELLS = 512
#: The most that are tried first: with no surrogate; with one, which makes each cell dear; and with
#: one in so few dimensions that it does not.
FIRST_CELLS, CELLS_WITH_SURROGATE, CELLS_IN_FEW_DIMENSIONS = 64, 32, 128
#: With a surrogate they shrink towards `T`, where it bends most and so is noisiest.
GRADING = 1.5
#: For a steady state they grow instead, as the paths' weight fades.
STEADY_GRADING = 0.3
#: Trees for each cell that a run needs, or its rare large weights may not have shown.
TREES_PER_CELL = 16
#: The first number of cells makes `T |change of a| + sqrt(T) |change of theta|` within a cell about
#: this large: the factor by which each generation of remainders is smaller than the last.
CONTRACTION = 0.5
#: `a h`, and `|theta| sqrt(h)`, are cut here unless the pilot paths met more. A wild slope at an
#: odd place would throw its path far off, and the remainder makes up for any cut.
EXPONENT_RANGE, LONGEST_PUSH = (-2.0, 0.5), 2.0
#: The most that they may raise the second to, over the length of a step's noise. So no path can
#: run away, whatever the centre is.
FURTHEST_PUSH = 4.0
#: The same for a lean. Its likelihood ratio has a variance of `exp` of the square, less 1.
LONGEST_LEAN = 0.8
#: The steepness of a surrogate below which paths stop leaning, over the most that they meet.
LEAN_FLOOR = 0.05
#: Cells, from which leaning is tried: a lean is frozen for a cell too.
LEAN_CELLS = 8
#: The density of random times falls by `exp` of this at most, so that its weight cannot overflow.
STEEPEST_TILT = 60.0
#: Over the whole time, from which a decay counts as a short life.
STRONG_DECAY = 4.0
#: `T |change of a|` between two of the pilot's cells, from which a remainder seeks where `a`
#: drifts. That takes four times the work on its path, and so must save more than that in variance.
STIFF = 16.0
#: `mean(Gamma^2) / mean(Gamma)^2` from which paths lean at once. A trial would miss large weights.
WILD_WEIGHTS = 4.0
#: Later columns of Sobol points gain nothing over plain random numbers, and cost more.
SOBOL_COLUMNS = 256

# Antithetic pairs in place of a surrogate's generator

#: In each cell. They share its slopes and its source, which cost as much as three pairs.
PAIRS = 8
#: The first sizes of their children: the linear parts, and the remainders at the last level.
PAIRED_PATHS, PAIRED_WIDTH = 2, 2
#: The fewest cells.
PAIRED_CELLS = 8

# Children

#: Children of one level in a child of the next. With 4, what the last level adds is no less than
#: all that follow, even where `u` sits on a kink and the bias falls like `n^(-1/2)`.
BLOCKS = 4
#: Remainders at the last level of a child, where one would pass on too much of its noise.
WIDE = 4
#: The last level of a small call, of labels, and of any run. A level costs five times the last.
FIRST_LEVELS, LABEL_LEVELS, MOST_LEVELS = 2, 4, 7
#: A level that no pilot has measured is sampled so many times less often than the one before.
RATE_RATIO = 6.0
#: Members of a family, beyond which a remainder no longer doubles them.
MOST_GHOSTS = 8
#: Children that a child of an exact tree expects over the whole time, at first and at least. Few
#: give rare large weights, and the size of a tree is about `exp` of their number.
FIRST_OFFSPRING, FEWEST_OFFSPRING = 1.0, 0.4
#: Linear parts in the least child: at first, where the noise of so few would make the trees
#: diverge, and at most.
FIRST_PATHS, STEADY_PATHS, MOST_PATHS = 2, 32, 128
#: A tree's work in a cell before any is measured: so many moves, and so many calls of a surrogate.
CELL_WORK, SURROGATE_WORK = 8.0, 40
#: Numbers in the paths that are moved at once, so that they stay in a CPU's cache; and on another
#: device, for each unit of its `batch_scale`.
CHUNK, DEVICE_CHUNK = 2**21, 2**24

# Rates at the root

#: Samples per tree of the first remainder, before any pilot tree has shown what it is worth.
FIRST_RATE = 1 / 2
#: Those of a source and of the first remainder, whatever the pilot shows. Where `f` reads `(t, x)`
#: it may be large where the pilot has not been, and `LOCAL_FACTOR` times as many are taken.
LEAST_SOURCE_RATE, LEAST_RATE, LOCAL_FACTOR = 1 / 16, 1 / 32, 4
#: The small groups of a run's first rounds sample the last level so many times too often, at most.
OVERSAMPLING = 4
#: With one cell, a trial has so many times the trees for the parts that have no children.
LINEAR_TRIAL = 8
#: Remainders are not worth tuning if they add so much less than the paths to the root of the loss.
#: It is small since the run's large groups make the paths' share far smaller than a trial shows.
NEGLIGIBLE_REMAINDER = 1 / 50
#: More cells make the paths far dearer, and are tried only if remainders add so much more.
RULING_REMAINDER = 8

# The majorant

#: The centre's error is taken this much larger, so that a horizon near a blow-up is flagged too.
MARGIN = 1.5
#: If the nonlinear growth stays below this at all the pilot's points, no others are looked at.
HARMLESS = 0.05
