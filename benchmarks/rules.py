"""Each table's pass rule, with its known shortfalls. A row is named by its labels, in which ``*`` stands for any text.

A shortfall's bound is about one Monte Carlo error beyond its figure. Bias is in standard deviations of the estimate.
"""

from __future__ import annotations

from benchmarks.criteria import Rule, Shortfall, rate
from benchmarks.targets import (
    ACCURATE,
    BIAS,
    CONSISTENT,
    COVERAGE,
    FITTED,
    NO_FARTHER,
    POWER,
    QUIET,
    RATIO_RECOVERED,
    RMSE_NEAR_DEFAULT,
    SOUND,
    WARNS,
    at_most,
    variance_below,
)

LEVEL = 0.01
"""The level that the manual gives for each check."""
_CHECKS = [
    "strength",
    "dependence",
    "arms",
    "outcome",
    "pooled",
    "leave_one_out",
    "overlap",
    "balance",
    "starts",
    "trait",
]
_HANDFULS, _FEW_CLUSTERS = ("* | 2", "* | 4"), ("2 of *", "3 of *")
_LITTLE_VARIATION = ("little | *", "not | *")
_FAULTS = {
    "effects": "shifted item | *",
    "dependence": "X2 copies *",
    "shape": "*normal shape | *",
    "trait": "linear, as two classes | *",
}

RULES = {
    "paper": Rule(
        [BIAS, COVERAGE, FITTED, QUIET, variance_below("n·Var", "paper's n·Var").only("* | proposed")],
        wrong=["* | naive"],
        shortfalls=[
            Shortfall(
                "The proxies are weak and the control risk is near 0.05, so its estimate often falls below zero, "
                "and the fit says so. With 200 rows it also warns of the proxies.",
                {
                    ("paper2 | 200 | proposed", "warned"): 0.75,
                    ("paper2 | 500 | proposed", "warned"): 0.38,
                    ("paper2 | 1000 | proposed", "warned"): 0.27,
                },
            ),
            Shortfall(
                "The cause is not known. With 200 and 500 rows both cover as they should.",
                {("paper1 | 1000 | proposed", "coverage"): 0.925, ("paper3 | 1000 | proposed", "coverage"): 0.925},
            ),
        ],
    ),
    "precision": Rule(
        SOUND,
        shortfalls=[
            Shortfall(
                "The proxies are weak and the control risk is near 0.05, so its estimate often falls below zero, "
                "and the fit says so. With 200 rows it also warns of the proxies.",
                {
                    ("paper2 | 200 | efficient", "warned"): 0.705,
                    ("paper2 | 200 | pooled", "warned"): 0.61,
                    ("paper2 | 500 | efficient", "warned"): 0.32,
                    ("paper2 | 1000 | efficient", "warned"): 0.18,
                },
            ),
            Shortfall("Weak proxies give a bias that falls as 1/n.", {("paper2 | 200 | pooled", "bias"): 0.26}),
            Shortfall(
                "The cause is not known. The same estimator covers 0.954 in the 500 other samples of small_samples.",
                {("paper1 | 1000 | efficient", "coverage"): 0.925},
            ),
        ],
    ),
    "limits": Rule(
        [
            *SOUND,
            variance_below("n·SE²", 12, 1.05).only("paper2 *"),
            variance_below("n·SE²", 2.29, 1.05).only("paper3 *"),
        ]
    ),
    "exact": Rule(
        [
            CONSISTENT,
            variance_below("n·SE²", 0.878).only("paper1 *"),
            variance_below("n·SE²", "three proxies").only("* | five proxies"),
        ],
        wrong=["* | likelihood"],
        shortfalls=[
            Shortfall(
                "Errors depend on the treatment and the fit is not told so. The default removes only the first- "
                "order bias.",
                {("shifted_test | efficient", "bias"): -0.0112, ("all_tests_shifted | efficient", "bias"): -0.0015},
            )
        ],
    ),
    "stacked": Rule(
        SOUND,
        shortfalls=[
            Shortfall(
                "The control risk is near 0.05, so its estimate often falls below zero, and the fit says so.",
                {
                    ("paper2 | outcome | 1000 | efficient", "warned"): 0.17,
                    ("paper2 | treatment | 1000 | efficient", "warned"): 0.165,
                },
            ),
            Shortfall(
                "With weak proxies the sandwich is 6% to 10% too large.",
                {
                    ("paper2 | outcome | 1000 | efficient", "coverage"): 0.977,
                    ("paper2 | treatment | 1000 | efficient", "coverage"): 0.977,
                },
            ),
        ],
    ),
    "bent": Rule(
        SOUND, wrong=["no square | pooled | joint | *", "U-shaped* | joint | *", "*discordant* | joint | * | POM?"]
    ),
    "bootstrap": Rule(SOUND),
    "shapes": Rule(SOUND),
    "useless": Rule([*SOUND, variance_below("n·SE²", "three proxies").only("* | five proxies")]),
    "missing": Rule(SOUND),
    "tiebreakers": Rule(SOUND),
    "auxiliary": Rule(SOUND, wrong=["* | visits *"]),
    "adaptive": Rule(
        [
            FITTED,
            rate("coverage", low=0.95).only("* | adaptive", "* | efficient"),
            rate("advised", high=0.02).only("good | * | 1000 | efficient"),
            rate("advised", low=POWER).only("weak | * | 300 | efficient"),
            RMSE_NEAR_DEFAULT.only("* | adaptive"),
        ],
        shortfalls=[
            Shortfall(
                "One test differs by arm far more than the prior expects, and the fit is not told so.",
                {
                    ("weak | one | 300 | adaptive", "coverage"): 0.825,
                    ("good | one | 20000 | adaptive", "coverage"): 0.815,
                    ("good | one | 20000 | efficient", "coverage"): 0.765,
                    ("weak | one | 20000 | efficient", "coverage"): 0.89,
                },
            )
        ],
    ),
    "rare": Rule(
        SOUND,
        shortfalls=[
            Shortfall(
                "A few fits of this class are wild, and the standard errors do not show it.",
                {
                    ("lowest of three | *", "SE / SD"): 0.13,
                    ("lowest of three | *", "warned"): 0.18,
                },
            ),
            Shortfall(
                "The share is understated when the class's markers often look like the other's.",
                {("markers often silent | *", "bias"): -0.6},
            ),
        ],
    ),
    "boundary": Rule([rate("coverage", low=0.95)]),
    "handfuls": Rule(
        [
            rate("coverage", low=0.95).unless(*_HANDFULS),
            rate("warned", low=POWER).only(*_HANDFULS),
            rate("warned", high=0.05).unless(*_HANDFULS),
        ]
    ),
    "small_samples": Rule(
        [COVERAGE, rate("warned", high=0.05).unless(*_FEW_CLUSTERS), rate("warned", low=POWER).only(*_FEW_CLUSTERS)],
        shortfalls=[
            Shortfall(
                "With two clusters in an arm, or three very unequal ones, the intervals are wide.",
                {
                    ("2 of 20 clusters, observed | RD", "coverage"): 1.0,
                    ("2 of 20 clusters, observed | POM1", "coverage"): 0.987,
                    ("2 of 20 clusters, observed | RR", "coverage"): 1.0,
                    ("3 of 21 unequal * | RD", "coverage"): 0.99,
                    ("3 of 21 unequal * | RR", "coverage"): 0.998,
                },
            )
        ],
    ),
    "small_sites": Rule([*ACCURATE, QUIET.unless("* | 500 | *"), WARNS.only("* | 500 | *")]),
    "differential": Rule(
        SOUND,
        wrong=["* | likelihood"],
        shortfalls=[
            Shortfall(
                "Errors depend on the treatment and the fit is not told so. The default removes only the first- "
                "order bias.",
                {
                    ("shifted_marker | * | efficient", "bias"): -6.4,
                    ("shifted_marker | * | efficient", "coverage"): 0.0,
                    ("all_markers_shifted | * | efficient", "bias"): -5.2,
                    ("all_markers_shifted | * | efficient", "coverage"): 0.0,
                },
            )
        ],
    ),
    "learners": Rule(SOUND, wrong=["* | linear"]),
    "estimands": Rule(SOUND, wrong=["* | ATE, design ignored"]),
    "sensitivity": Rule(SOUND, wrong=["* | read at 0.0"]),
    "random_effect": Rule(SOUND, wrong=["0.?, ?.? | * | default"]),
    "real_errors": Rule(
        SOUND,
        wrong=["* | first proxy", "* | proxies alone"],
        shortfalls=[
            Shortfall(
                "The interval allows for errors that the checked rows may have missed, and these proxies make few.",
                {("ecg * | validated", "coverage"): 0.986},
            )
        ],
    ),
    "real_dependence": Rule(
        SOUND,
        wrong=["* | independent"],
        shortfalls=[
            Shortfall(
                "Real errors do not follow one normal random effect.",
                {
                    ("obesity * | dependence=True", "bias"): 1.8,
                    ("obesity * | dependence=True", "coverage"): 0.63,
                    ("smoking * | dependence=True", "bias"): -2.6,
                    ("smoking * | dependence=True", "coverage"): 0.28,
                    ("mammography * | dependence=True", "bias"): -3.8,
                    ("mammography * | dependence=True", "coverage"): 0.03,
                },
            ),
            Shortfall(
                "These three proxies hardly identify a random effect, and the fit says so.",
                {
                    ("wilms * | dependence=True", "bias"): 0.66,
                    ("wilms * | dependence=True", "coverage"): 0.72,
                    ("wilms * | dependence=True", "warned"): 0.65,
                },
            ),
        ],
    ),
    "checked": Rule(
        [*ACCURATE, QUIET.unless("screen *"), WARNS.only("screen *")],
        shortfalls=[
            Shortfall(
                "With 100 checks, of which few are among the negatives, the interval is wide.",
                {("100, favouring positives | * | fewer proxies", "coverage"): 0.99},
            )
        ],
    ),
    "reviews": Rule([rate("coverage", low=0.95), at_most("width / 3.92 SD", 1.2)]),
    "few_proxies": Rule(
        [*ACCURATE, QUIET.unless(*_LITTLE_VARIATION), WARNS.only(*_LITTLE_VARIATION)],
        shortfalls=[
            Shortfall(
                "Two proxies identify nothing where the risk does not vary, and nearly every fit warns.",
                {("not | *", "coverage"): 0.88},
            )
        ],
    ),
    "planned": Rule(
        [*SOUND, variance_below("n·Var", "random").only("*planned")],
        shortfalls=[
            Shortfall(
                "The intervals allow for missed cases among the rows that are seldom checked.",
                {("* | planned", "coverage"): 0.988},
            ),
            Shortfall(
                "The first round's own fit can have too few checked cases, and says so.",
                {("* | 3% at random, then planned", "warned"): 0.105},
            ),
        ],
    ),
    "contradictions": Rule(
        [
            *(rate(column, high=LEVEL).only("no | *") for column in ("check finds a problem", "pooled fit warns")),
            *(rate(column, low=POWER).only("yes | *") for column in ("check finds a problem", "pooled fit warns")),
        ]
    ),
    "trait_means": Rule(
        SOUND,
        wrong=["skewed | * | likelihood", "curved | * | likelihood"],
        shortfalls=[
            Shortfall(
                "The majority's sandwich is that of the proxy in the middle, which is too wide when all agree.",
                {
                    ("linear | * | majority", "coverage"): 0.976,
                    ("linear | * | majority", "SE / SD"): 1.15,
                    ("skewed | * | majority", "coverage"): 0.974,
                    ("skewed | * | majority", "SE / SD"): 1.135,
                    ("curved | * | majority", "coverage"): 0.971,
                },
            )
        ],
    ),
    "trait_items": Rule(SOUND, wrong=["curved items | * | likelihood", "shifted item | * | pooled"]),
    "trait_tails": Rule(
        SOUND,
        shortfalls=[
            Shortfall(
                "A ratio's mean lies above its median at this size.", {("skewed | * | RR above 1.5", "bias"): 0.295}
            )
        ],
    ),
    "trait_limits": Rule([RATIO_RECOVERED], wrong=["skewed | * | efficient, normal shape"]),
    "trait_features": Rule(
        SOUND,
        shortfalls=[
            Shortfall(
                "With one proxy of three shifted, the median is the farther of the other two.",
                {("V shifted | * | majority", "bias"): 0.46},
            )
        ],
    ),
    "trait_checks": Rule(
        [
            *(rate(check, high=LEVEL).unless(rows) for check, rows in _FAULTS.items()),
            *(rate(check, low=POWER).only(rows) for check, rows in _FAULTS.items()),
        ]
    ),
    "power": Rule(
        [rate("power", 0.8, 0.8), rate("refused", high=0.01)],
        shortfalls=[
            Shortfall(
                "With unequal arms the score interval is not symmetric, which a plan leaves out.",
                {("a quarter treated, c = 0.75 | pooled | *", "power"): 0.872},
            )
        ],
    ),
    "weakness": Rule(
        [
            rate("warned", high=0.05).unless("*noise*"),
            rate("warned", low=POWER).only("*noise*"),
            rate("refused", high=0.01).unless("*noise*"),
        ],
        shortfalls=[
            Shortfall(
                "These proxies are so weak that 200 rows often cannot tell one from noise.",
                {("paper2 | 200", "warned"): 0.555},
            )
        ],
    ),
    "checks": Rule(
        [rate("any", high=0.05), *(rate(check, high=LEVEL) for check in _CHECKS)],
        shortfalls=[
            Shortfall(
                "The test's variance is simulated from the seed, and with a continuous covariate every sample gets "
                "nearly the same simulation. With another seed for each sample, the rate is 0.014.",
                {("paper3 | 1000", "arms"): 0.04},
            )
        ],
    ),
    "lack_of_fit": Rule(
        [
            rate("rejected", high=LEVEL).only("right | *"),
            rate("p under 0.05", high=0.05).only("right | *"),
            rate("rejected", low=POWER).only("wrong | *"),
        ]
    ),
    "regression": Rule(SOUND, wrong=["* | first proxy"]),
    "histology": Rule([BIAS, FITTED, QUIET, at_most("SD", 0.16).only("* | validated")]),
    "causal": Rule(SOUND, wrong=["* | first proxy", "* wrong | * | proximal 2SLS", "* ignored | * | pooled"]),
    "dose": Rule([*SOUND, rate("band", low=0.95)], wrong=["* | first proxy"]),
    "case_control": Rule(SOUND, wrong=["* | first proxy", "* | unweighted"]),
    "cohort": Rule(
        SOUND,
        wrong=["* | likelihood", "* | Kaplan-Meier"],
        shortfalls=[
            Shortfall(
                "Where testing stops at a positive, a wrong hazard is mended only to first order.",
                {("stops* | hazard | POM0 | pooled", "bias"): -0.335},
            )
        ],
    ),
    "cohort_drop_out": Rule(SOUND, wrong=["fixed | * | symptom ignored", "* | POM0 | symptom ignored"]),
    "cohort_checks": Rule(
        [
            *(rate(check, high=LEVEL).only("sound*") for check in ("dependence", "accuracy", "hazard")),
            *(rate(check, high=LEVEL).only("sound*", "wrong*") for check in ("lasting", "clearing", "arms")),
            rate("any", high=0.05).only("sound*"),
            rate("lasting", low=0.9).only("lasting*"),
            rate("clearing", low=POWER).only("* clear *"),
            rate("hazard", low=POWER).only("wrong*"),
        ]
    ),
    "learned": Rule(
        [
            *SOUND,
            rate("better", low=POWER).only("treated | * | learned"),
            rate("better", high=LEVEL).only("none | * | learned"),
        ],
        wrong=["treated | * | default"],
        shortfalls=[
            Shortfall(
                "The learners' errors leave a bias of the second order.", {("treated | * | learned", "bias"): 0.42}
            )
        ],
    ),
    "learned_sizes": Rule(
        [*SOUND, rate("better", high=LEVEL).only("none | * | learned")],
        wrong=["treated | * | default"],
        shortfalls=[
            Shortfall(
                "With 10,000 rows the learners find too little of the hard cases.",
                {("treated | 10000 | learned", "bias"): 1.65, ("treated | 10000 | learned", "coverage"): 0.58},
            )
        ],
    ),
    "learned_real": Rule([NO_FARTHER]),
    "guilty": Rule(
        [
            rate("dependence found", low=POWER),
            rate("that pair alone named", low=POWER),
            rate("another cause blamed too", high=2 * LEVEL),
        ]
    ),
}
