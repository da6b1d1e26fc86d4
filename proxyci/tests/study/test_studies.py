"""A study's records keep their rows together."""

import numpy as np
from numpy.testing import assert_array_equal

from proxyci import ProxyOutcomeCATE
from proxyci.simulation import DESIGNS


def test_taking_rows_cuts_every_column_alike():
    df, rows = DESIGNS["paper1"].sample(300, seed=0), np.array([7, 3, 3, 250])
    keywords = {"measurement": {"V": "~ A"}, "modifiers": "~ C", "support": {0: (0, 1), 1: (0, 1)}, "support_by": "C"}
    study = ProxyOutcomeCATE.from_formula("A ~ C", df, proxies=["W", "Z", "V"], **keywords)._study
    assert_array_equal(list(study.take(rows).columns()), np.array(list(study.columns()))[:, rows])
    assert_array_equal(
        [part.values for part in study.take(rows).measures], df.loc[study.origin.kept[rows], ["W", "Z", "V"]].T
    )
