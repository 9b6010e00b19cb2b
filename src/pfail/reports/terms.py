"""What a reader who has never seen pfail needs explained."""

METHODS = {
    "adaptive": (
        "It learns a surrogate, a quick stand-in for the solver, and samples that. Solver calls at random points then "
        "measure the surrogate's error and correct it."
    ),
    "mc": "Monte Carlo: it solves random samples, and counts those that fail.",
    "is": "Importance sampling: it solves samples near the likeliest failure, and weights them.",
    "smc": "Separable Monte Carlo: it pairs each solved response with many samples of the capacity.",
    "impsmc": "It pairs responses near the likeliest failure with many samples of the capacity, and weights them.",
    "form": "The first-order reliability method: it takes the limit state as flat at the likeliest failure.",
    "sorm": "The second-order reliability method: it takes the limit state as a parabola at the likeliest failure.",
    "subset": "Subset simulation: it reaches failure through a chain of ever rarer events.",
    "line": "Line sampling: it finds where failure starts along random parallel lines.",
    "sis": "Sequential importance sampling: it moves its samples towards failure step by step.",
}
OF_TABLES = {
    "fragility": (
        "The median is the intensity at which half of such structures fail, and the dispersion is the standard "
        "deviation of its logarithm. Both are of the lognormal that is fitted to the curve. The annual rate "
        "is from the "
        "curve itself. In brackets are 95% intervals. Solver calls at random points have checked the median and the "
        "rate. The curve's shape is the surrogate's, and its band allows for that. The intensity is listed among the "
        "variables below with a value that was not used."
    ),
    "optimum": (
        "beta is the reliability index β of the design, and From and To are the ends of its 95% interval. They come "
        "from solver calls that were made after the design was chosen. A target is confirmed if that whole interval "
        "lies over it, so a design aims a little higher. A target with much to spare has only a lower end: the "
        "surrogate gives that, and a call at the point that matters has borne it out. A target binds if it keeps the "
        "objective from falling. The last column is what the objective would gain if that target rose by 0.1; it is "
        "the surrogate's word."
    ),
    "plan": (
        "The plan is for the method ImpSMC, which pairs N solver calls with M cheap samples of the capacity. Its "
        "variance is about phi2 / N + xi12 / M + phi1 / (N M). CoV is the standard error of the probability of failure "
        "Pf, as a share of it. The cost ratio is how many capacity samples cost as much as one solver call."
    ),
    "sensitivity": (
        "alpha is the variable's share of the way to the likeliest failure, as in EN 1990: positive for a resistance "
        "and negative for a load. The next two are what the reliability index β gains for one more unit of the "
        "variable's mean, or of its standard deviation, with the other held. First order and total are Sobol' "
        "indices: the share of the doubt about failure that knowing this variable alone would remove, and the share "
        "that would be left if all others were known. A variable with a size counts as one. Each ± is a 95% interval. "
        "It rests on refits of the surrogate, and is not checked by solver calls as that of Pf is."
    ),
    "study": (
        "Each method ran once for each seed. Pf is the probability of failure. Bias is the mean's error against the "
        "reference. Real CoV is the scatter between the runs, and own CoV what they claimed, both as a share of Pf. "
        "Covered is the share of their 95% intervals that held the reference. Calls and cost are for one run."
    ),
    "surrogate": (
        "A surrogate is a quick stand-in for the solver. It was fitted again without each part of the calls in turn, "
        "and the error is that on the calls left out, in root mean square. Beside it stands that error as a share of "
        "the output's scatter over the calls."
    ),
    "sweep": (
        "Each row is the problem described below with only the listed values changed. Pf is the probability of "
        "failure, and beta the reliability index β: a standard normal variable passes it with that probability. Stop "
        "says why each run ended, where target means that it reached its accuracy."
    ),
}
OF_INTERVALS = " From and to are the ends of the 95% interval. CoV is the standard error of Pf, as a share of it."
OF_DESIGN_VALUES = (
    "Design values are those of the variables at the likeliest point at which a check fails. Its distance is in "
    "standard deviations. Importance is a variable's share of the way to failure; for one with a size, that of all "
    "its members. α is positive for a resistance and negative for a load, as in EN 1990. A partial factor turns a "
    "characteristic value into the design value: ÷ for a low fractile, and × for any other."
)
OF_MEAN_IMPORTANCE = (
    " Importance is averaged over all failures, while α is at one point, so it differs from α² where the limit is "
    "curved or there are several ways to fail."
)
OF_VARIABLES = {
    "maximum_of=": "maximum_of=n is the largest of n independent draws; the figures beside it are of that largest.",
    "present=": "present is the chance that a draw is not zero.",
    "size='t'": "size='t' stands for an independent value at each time.",
    "Predictive(": "A predictive fit allows for how few its tests are.",
    "Tabulated(": (
        "A table is interpolated in the logarithm of the exceedance, and goes on past its last row as it ended."
    ),
    "Renewed(": "A renewed load keeps each value for a random time. The figures beside it are of one value.",
    "Field(": "A field has a value at each point. Their normal scores grow unrelated over a few of its lengths.",
}
