"""The constants that were tuned for the quality of the codes, each with its reason.

Limits on memory and on rounding stand beside the code that they limit.
"""

# The judge
FOLDS = 3  # a third is held out: more would leave too little to learn from, and less too little to score
FEWEST_QUERIES = 20  # in a fold; fewer cannot rank one another
AMPLE_QUERIES = 200  # with so many, the other folds would add little but time
MOST_QUERIES = 1000  # a fold is scored against itself, so its cost is their square
TRUSTED_LABELS = 150  # labelled queries in a fold; the MAP of fewer is mostly noise
CLEAR_GAIN = 1.5  # standard errors; one idle proposal in fifteen passes by chance, and then costs about nothing
RANK_SOFTNESS = 0.2  # of the similarities' spread, which is about the noise of a short code's distances
MOST_MOVES = 2  # of a setting from its usual value, so that a run of luck cannot carry it far

# Text
TERM_WEIGHTS = (2.0, 1.0, 3.0, 0.5)  # words, letters, serials, numbers: a word has many letters, and a number many bins
UNKNOWN_TERM_WEIGHT = 1.0  # about that of a common word, so that the known terms decide the code
LETTER_PAIRS = 50_000  # with more, a word's letters would take the time of many steps
COUNTED_ROWS = 2**19  # are enough to meet every term that can be learned

# The kernel
USUAL_LANDMARKS, USUAL_ANCHORS = 1000, 512  # more add little to a closed form, whose cost is their cube
LANDMARKS_PER_COLUMN = 32  # cover a narrow view, whose kernel has few directions of any strength
NETWORK_PAIRS = 10_000  # from so many the network takes over, and the anchors are landmarks enough to start it
TOKEN_LANDMARKS = 128  # where tables stand alone, and the closed form is only kept for `Q_` and for updates
WIDTHS = (0.25, 0.35, 0.5, 0.7, 1.0, 2.0)  # of the mean squared distance; narrower is a lookup, and wider is linear
USUAL_WIDTH = 0.5  # where the search starts, and stays if rows are few
SHARED_WIDTH = 2.0  # so wide that the features keep a shared space's own geometry
WIDTH_STEP = 2.0  # held-out rows seldom tell finer steps apart
PROPOSAL_ROWS = 600  # in a leave-one-out regression, whose cost is their cube
PROPOSAL_RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # each width is scored at its own best
PARTNER_COMPONENTS = 32  # of the other view are predicted; the weaker ones are mostly noise
REHEARSAL_ROWS, REHEARSAL_LANDMARKS, REHEARSAL_ANCHORS = 1800, 400, 64  # so that a kernel is scored in under a second
NEARER_SHARE = 0.1  # of other rows at most are nearer than a partner is, in a shared space; by chance, half
MAX_NARROWING = 0.03  # of σ², so that a row of Z never has one anchor alone

# The closed form
USUAL_RIDGE, USUAL_PAIR_RIDGE = 0.02, 0.15  # of the mean eigenvalue; the pairs' has to tame both views at once
RIDGE_STEP, WEIGHT_STEP = 5.0, 1.6  # held-out rows seldom tell finer steps apart
TRIAL_ITERATIONS, TRIAL_AXES = 6, 256  # are enough to rank candidates; the chosen one is solved in full
SHARED_DIRECTIONS = 32  # a shared space's ridge is its variance over this, so only the strongest are evened
USUAL_PRIOR_PAIRS = 1500.0  # fewer pairs than this correct a shared space for the worse
LEAST_LIKENESS = 0.05  # of a row to its partner, so that a few unlucky pairs cannot void a shared space
CLASS_SHRINKAGE = 0.25  # of the mean variance joins the classes' covariance, which few labels estimate badly
OTHER_VIEW_WEIGHT = 0.05  # is enough to stand in for a class that has no labelled row in this view

# Aligning
ALIGNED_AXES = 256  # of each view; with half as many a poor start is seldom mended, and twice as many add little
ALIGNED_WHITENING = 0.2  # an axis is divided by this power of its variance; at 0.5 the weak ones drown the shape
STAND_IN_AXES = 128  # of the common ones are enough to tell which rows are alike
FEWEST_ALIGNED_ROWS, ALIGNED_ROWS = 500, 2**14  # of each view; fewer have no shape, and more would only add time
STAND_IN_ROWS = 5000  # are drawn for each round; with a third as many, its noise undoes its gain
STAND_IN_WORTH = 300  # in known pairs; at more, they pull a good start away where no row has a partner
ALIGNMENT_STEP = 0.7  # of the way to each round's map, which averages out some of its noise
RESERVED_SHARE = 0.3  # of one view give enough first links, and leave enough to align by
TRIAL_ROUNDS = 2  # bring most of the gain where there is any
TRIAL_ROTATIONS = 4  # are averaged, as the luck of one would hide a small gain
RIVAL_ROWS = 500  # of each view; among so many, the rank of each held-out partner says much
SETTLING_ROUNDS, LEAST_RISE, MOST_ALIGNING_ROUNDS = 4, 1.02, 60  # past these, the search for partners gains faster

# Finding partners
FEW_PAIRS = 500  # fewer cannot train a network, and leave room for alignment to gain
GROUP_GAP = 2.0  # the next row is so many times as far as a row's near-duplicates; among strangers, it seldom is
GROUP_CHANCE = 0.001  # of such a gap among scattered rows, at most, since in few dimensions it is common
STARTING_HOPE = 0.7  # of a round's surest link; rows without any partner reach about 0.55
LEAST_HOPE = 0.5  # of each link; many links teach more than a few pure ones
LEAST_PROBABILITY = 0.5  # of a link that is given to the user, and of a further partner that is learned from
WEAK_SCORE = 0.6  # a held-out partner then has some ten rivals before it, and no search gets going
RELEASED_SHARE = 0.4  # of the links must be found again in each round, as a model confirms what it has learned
WORTHWHILE_SHARE = 0.1  # of the known pairs; fewer links would not repay a read of the corpus
LEAST_GROWTH, LEAST_GROWTH_AT_SIZE = 1.02, 1.1  # of the links, for another round to pay; the second beyond memory
SAMPLE_GROWTH = 1.2  # when a sample's links grow by less, the other rows have more to give
SCANNED_LINKS = 2**16  # settle the closed form, which has only some thousand features; refinement gets them all
SURE_PROBABILITY = 0.4  # by the low estimate; about nine in ten of the links above it are right
MARGIN_NEIGHBOURS = 5  # whose mean cosine a margin is measured from; with fewer it is noisy
DOUBT = 1.5  # standard deviations are added to the count of matched decoys, since it can be low by luck
MATCHER_WIDTH = 128  # values; a short code's are too few to tell a partner from its neighbours
MATCHER_EPOCHS, MATCHER_STEPS = 8, (40, 300)  # it only has to find more links, and is trained in every round
MATCHER_ROUND_STEPS = 150  # its replicas are averaged once on the way, as each time sends all the weights
AMPLE_MATCHER_TEMPERATURE, AMPLE_MATCHER_SLOPE = 0.09, 0.5  # it has many rivals to tell apart, and by values, not bits
MATCHER_START_WEIGHT = 0.5  # the closed form knows the given pairs only, so the links should soon outweigh it

# Scoring candidates
SCORER_LINKS, SCORER_ROUNDS = 2000, 3  # are enough for a few dozen weights, which then hardly move
FEWEST_EXAMPLES = 5  # of right links and of wrong ones; with fewer, the codes' own order stands
RIVALS_WEIGHT = 3.0  # of all the wrong examples beside the right ones, as a row has several rivals that are near
VERDICT_WEIGHT = 5.0  # of a pair that the user has judged, beside one that is only taken as right
SCORER_RIDGE = 0.006  # for each right example; the examples can be told apart without fault, so it alone sets the scale
CROWDING_OF_SCORES = 0.5  # a learned score means something by itself, and a cosine only beside its neighbours'
FOUND_BY_STRINGS = 0.6  # of the known partners come first in two catalogues; in two languages, far fewer

# Guessing labels
GUESSED_SHARE = 0.6  # of each class in each view; one bar for all would favour the easy classes

# The network
UNITS_PER_LANDMARK = 0.32  # of a usual count at least, if the network takes over; they add under half to encoding
MIN_DIRECTIONS, MAX_DIRECTIONS, ROWS_PER_DIRECTION = 64, 768, 32  # of whitened features; weak ones need many rows
WHITENING_RIDGE = 0.1  # keeps the weakest directions' noise from being blown up
AMPLE_PAIRS = 20_000  # so many teach a table by themselves, and doubtful links then do more harm than good
COLUMNS_PER_LANDMARK = 2  # a sparse view with fewer is no vocabulary, and needs its kernel
STARTING_SPREAD = 0.5  # of the closed form's values beside inputs of unit spread, so that the steps can outweigh it
HIDDEN_GAIN = 0.6  # the spread of a hidden unit's input at the start, at which about half of the units are active
LONE_TABLE_SPREAD = 0.05  # a table that stands alone cannot start from zero

# Its loss
CLASS_TEMPERATURE, PARTNER_TEMPERATURE = 0.25, 0.11  # a low one dwells on the nearest rivals, which splits classes
AMPLE_ROWS = 30_000  # among fewer, the nearest rivals are learned by heart, so the temperature rises
CLASS_WEIGHTS = {"class": 3.0, "partner": 0.75}  # by what is favoured; even partners gain from some
STEP_CLASSES, DRAWN_CLASSES = 1024, 256  # of more, a step sees the batch's own and so many to stand for the rest
CLASS_SHARPNESS = 11.0  # times a code's agreement with a class is its first logit, so the classifier starts sure
TABLE_SLOPE, LONE_TABLE_SLOPE = 1.5, 1.0  # a table learns better from softer bits; a classifier needs the usual ones
MIN_DROPOUT, MAX_DROPOUT, DROPOUT_ROWS = 0.05, 0.5, 2500  # the fewer the rows, the sooner they are learned by heart
MAX_SPARSE_DROPOUT = 0.2  # a short text has few words to spare; a lone table, with nothing else, gets the least

# Its steps
BATCH_ROWS = 512  # a pair's rivals are its batch, and the cost of the loss is their square
LIKE_PAIRS, NEIGHBOURHOOD_PAIRS = 16, 64  # so many of one neighbourhood stand together, as strangers teach little
# Later epochs gain little, but a small corpus's are too short for the rate to rise and fall.
EPOCHS, MIN_STEPS = 16, 120
USUAL_WORK, USUAL_ROWS = 3000 * 800_000, 400_000  # steps × their cost; with more rows it grows as their root
LIKE_SHARES = (0.7, 1 / 3)  # of those epochs and of that work are enough on batches of like pairs
TRIAL_STEPS, FEWEST_TRIAL_STEPS = 200, 60  # enough to show whether the steps gain
PEAK_RATE, WEIGHT_DECAY = 0.005, 0.2  # both high, as the runs are short
WARM_UP, WARM_UP_STEPS = 0.15, 300  # this share of the steps, or so many; a sudden start undoes the closed form
CLASSIFIER_RATE = 0.1  # kept soft, it goes on drawing each class together after it has told them apart
TABLE_RATE, TABLE_ROWS = 80.0, 20_000  # a factor on the rate, as a row moves only in the few batches that use it
VISIT_EPOCHS = 3  # on one window; more in a row, and the last window would outweigh the others
UPDATE_SHARE = 0.85  # of the way from an update's first weights to its last, which keeps what the last forgot
OLD_SHARES = (0.1, 0.3)  # of an update's batches, as its classes go from the old ones to none of them

# Replicas, and stopping early
LONG_RUN_STEPS = 1200  # in fewer, a second replica does not pay, and a stall cannot be told from noise
REPLICA_STEPS, REPLICA_ROWS = 2500, 25_000  # each needs so many, or averaging costs more than it saves
MOST_BOOST = 2  # of the rate: averaging quietens the weights, which can then move faster
ROUND_WORK, ROUND_STEPS = 60 * 800_000, (25, 250)  # long beside the sending of weights, and short beside the run
WATCHED_SHARE = 0.03  # of the rows are held out of a long run, which costs it next to nothing
LEAST_SHARE = 0.3  # of the usual steps are always taken, as scores stand still while the rate is high
PATIENCE, PATIENT_ROUNDS = 0.4, 4  # this last share of the steps, or so many rounds; gains slow down as a run goes on
COOLING = 0.35  # of the steps so far are added after a stall, as much of the gain comes while the rate falls
