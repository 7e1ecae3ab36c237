"""The priors, penalties and budgets that several parts of the search share.

A penalty is a negative log prior probability, in nats. All else is in standard units, where x and y have zero mean and
unit variance. A constant that only one module uses stands at the top of that module.
"""

# Priors

MEAN_VARIANCE = 100.0
"""The prior variance of the constant mean. It is broad, so that the origin of y does not matter."""
LOG_WIDTH = 4.0
"""The prior deviation of the logarithm of a variance or a lengthscale, which may lie anywhere in a few decades."""
NOISE_SHAPE_WIDTH = 3.0
"""The prior deviation of the log noise variance about its overall level, where the noise changes along x.

Without this prior the noise would fall for ever wherever the data only bound it from above.
"""
FREQUENCY_WIDTH = 2.0
"""The prior deviation of a frequency or a delay, as a multiple of its size. Slow rotations are the more common."""
RESOLVED_GAP = 3.0
"""A point that is more than this many lengthscales from all others sees the kernel as white noise.

A model pays one nat for each such point, or a kernel could take the place of the noise.
"""
COMPONENT_PENALTY = 1.0
"""The penalty for each summand, such as a pole, and for a delay. The Occam factor is 1 for one that does nothing."""
CHOICE_PENALTY = 4.0
"""The penalty for an improper model or for changing noise. Several kinds are tried, and one may fit by luck."""
SPECIAL_CASE_PENALTY = 2.0
"""The penalty for a real-valued kernel on one real input. Most complex signals rotate, if only slowly."""
SHORT_SWEEP_PENALTY = 15.0
"""The penalty for each factor of e by which a field's sweep has fewer values than another input that could be it."""
OUTLIER_THRESHOLD = 25.0
"""The least squared z-score of an outlier. That is five deviations, which Gaussian noise never reaches."""
JUNK_VARIANCE = 0.05
"""A stretch whose squared error exceeds this share of the signal's variance is junk, and not merely loud noise."""
MAX_OUTLIER_SHARE = 0.25
"""The largest share of the points that may be outliers."""
TEMPERATURE = 6.0
"""Differences of score are divided by this before they become the weights of the ensemble.

Each score is that of a model that was tuned to the same points, so it overstates that model's lead.
"""

# Effort

TOLERANCE = 0.01
"""An optimisation ends when the predicted decrease of the loss is below this many nats, plus the next constant."""
TOLERANCE_PER_POINT = 1e-3
"""The tolerance grows by this many nats for each point, since candidates differ by more on more points."""
MIN_GAIN_PER_POINT = 0.02
"""A move is worth repeating if it gains this many nats for each point, which is 0.09 dB.

On a long record ever more components raise the score, each slower to fit and of less use than the last.
"""
MAX_DEFICIT = 15.0
"""How many nats a branch may be behind the leader and still be worked on."""
LOOKAHEAD = 4
"""A branch that is further behind goes on if this many repeats of its last gain would close the gap."""
RESTART_GAIN = 0.3
"""If outliers or changing noise gain this many nats for each point, they misled the seeds, which start again."""
MAX_FINALISTS = 3
"""How many candidates are refitted when the search moves from a subset to more points."""
MAX_MEMBERS = 6
"""The most models in the ensemble that predicts."""
MAX_STEPS = 25
"""The most Newton steps in one optimisation. A branch that is still improving goes on in its next move."""
MAX_POLES = 48
"""The most poles that many columns may share, which bounds the time. One column alone may have half as many."""
MAX_LINES = 8
"""The most spectral lines in one kernel, which bounds the time."""

# Sizes

MIN_POINTS_FOR_COMPLEX_KERNELS = 5
"""On fewer points, only real-valued kernels are tried."""
MIN_POINTS_FOR_NOISE_MODELS = 12
"""On fewer points, no outliers, changing noise or bursts are looked for."""
SUBSET_SIZES = 256, 700, 2000
"""Dense models compete on subsets of the first two sizes. The winner is refitted on one of the last."""
LONG_SUBSET_SIZE = 12_000
"""The size of the subset on one real input, where a step takes linear time. The winner then grows on all points."""
MAX_LOW_RANK_WORK = 1e8
"""The largest n r^2 that a step on n points at rank r may cost."""
MAX_COLUMNS = 32
"""The most columns of y that a shared shape is learned on."""
MAX_GRID_COST = 10_000**3
"""The most work that the final, exact model on a grid may take. It is that of a dense model of 10,000 points."""
GRID_BUDGETS = 350**3, 800**3, 2600**3
"""What a step on a grid may cost while candidates compete, while they grow, and in the last refit.

In these units a dense step on n points costs n^3.
"""
