"""The prior widths, fees and budgets of the search. Fees and margins are in nats, all else in standard units."""

# Priors

MEAN_VARIANCE = 100.0
"""Of the constant mean: broad, so that the origin of y does not matter."""
LOG_WIDTH = 4.0
"""The deviation of the logarithm of a variance or a length, which may lie anywhere in a few decades."""
NOISE_SHAPE_WIDTH = 3.0
"""That of the log noise about its level. Where the data only bound the noise from above, it would fall for ever."""
FREQUENCY_WIDTH = 2.0
"""That of a frequency or a delay, against its size. Slow turns are more common than any one fast one."""
RESOLVED_GAP = 3.0
"""In lengthscales. To a point that is further from all others a kernel is white noise, and pays a nat for posing."""
COMPONENT_FEE = 1.0
"""For each summand, such as a pole, and for a delay. The Occam factor charges nothing for one that does nothing."""
CHOICE_FEE = 4.0
"""For an improper model or changing noise. Several kinds are tried, and one may fit by luck."""
SPECIAL_CASE_FEE = 2.0
"""For a real kernel alone on one axis. Most complex signals turn, if only slowly."""
SHORT_SWEEP_FEE = 15.0
"""For each factor of e by which a field's sweep has fewer values than another input that could be it."""
OUTLIER_GATE = 25.0
"""An outlier's least squared error, in variances: five deviations, which Gaussian noise never reaches."""
JUNK = 0.05
"""The squared error, in variances of the signal, above which a stretch of points is junk and not loud noise."""
MOST_OUTLIERS = 0.25
"""Their largest share of the points."""
TEMPERATURE = 6.0
"""Of the rivals' weights. Each score is that of a model tuned to the same points, and overstates its lead."""

# Effort

TOLERANCE, TOLERANCE_PER_POINT = 0.01, 1e-3
"""A climb ends when a step promises less. Candidates differ by several nats, and by more on more points."""
LEAST_GAIN_PER_POINT = 0.02
"""Or 0.09 dB. On a long record ever more components pay, each slower to fit and of less use."""
REACH = 15.0
"""How far behind the leader a branch is still worked on."""
LOOKAHEAD = 4
"""A branch that is further behind goes on if this many more of its last gain would bring it within reach."""
RESTART_GAIN = 0.3
"""If outliers or changing noise gain this much a point, they have misled the seeds, which start again under them."""
MOST_FINALISTS = 3
"""That go on from a subset to more points."""
MOST_MEMBERS = 6
"""Of the average that predicts."""
MOST_STEPS = 25
"""Of one climb. A branch that is still rising goes on in its next move."""
MOST_POLES, MOST_LINES = 48, 8
"""They bound the time. One column takes half as many poles as very many columns together."""

# Sizes

FEWEST_POINTS = 5
"""For more than a real-valued kernel."""
FEWEST_FOR_NOISE = 12
"""For outliers and changing noise."""
SUBSETS = 256, 700, 2000
"""Dense models compete on the first two. The winner is refitted on the last."""
LONG_SUBSET = 12_000
"""The same for one real input, where a step takes linear time. The winner is refitted, and may grow, on all points."""
MOST_LOW_RANK_WORK = 1e8
"""The most n r^2 for a step at rank r."""
MOST_COLUMNS = 32
"""That a shared shape is learned on."""
GRID_BUDGETS = 350**3, 800**3, 2600**3
"""What a step on a grid may cost, where a dense one on n points costs n^3: to compete, to grow, and to be refitted."""
