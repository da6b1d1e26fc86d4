"""Long frames as users have them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from proxyci import InputWarning, ProxyCIError
from proxyci.tests.onset.cohorts import Cohort, model

pytestmark = pytest.mark.filterwarnings("error::proxyci.ProxyCIWarning")
DF = Cohort().sample(600)
LATER = DF.visit > 0
JITTER = np.random.default_rng(0).uniform(-0.3, 0.3, len(DF)) * LATER
ONE = (DF.id == 18) & (DF.visit == DF.visit[DF.id == 18].max())
PERFECT = {"W": {"sensitivity": 1, "specificity": 1}}


def padded():
    every = pd.MultiIndex.from_product([range(600), range(7)], names=["id", "visit"])
    return DF.set_index(["id", "visit"]).reindex(every).reset_index()


@pytest.mark.parametrize(
    ("data", "keywords"),
    [
        (DF.sample(frac=1, random_state=0), {}),
        (DF.assign(id="P" + DF.id.astype(str)), {}),
        (DF.convert_dtypes().astype({"id": "category", "W": "boolean"}), {}),
        (pl.from_pandas(DF), {}),
        (padded(), {}),
        (DF.assign(A=DF.A.mask(LATER), c1=DF.c1.mask(LATER)), {}),
        (DF.assign(c1=DF.c1 * 1e4, visit=DF.visit + 2010), {"baseline": 2010}),
        (DF.assign(visit=DF.visit / 10), {"horizon": 0.6}),
        (DF.assign(visit=DF.visit + JITTER), {"grid": 1}),
        (DF.assign(visit=pd.to_timedelta(30 * (DF.visit + JITTER), "D")), {"grid": "30 days", "horizon": "180D"}),
        (pd.concat([DF, DF.head(90).assign(visit=9)]), {"grid": [1, 2, 3, 4, 5, 6]}),
        (pd.concat([DF, DF.head(90).assign(visit=-1, c1=9.0)]), {"subset": "visit >= 0"}),
        (pd.concat([DF, DF.assign(id=DF.id + 600, Z=2)]), {"subset": "Z < 2"}),
        (DF.rename(columns={"id": "study no."}), {"id": "study no."}),
    ],
)
def test_the_same_cohort_in_other_forms(data, keywords):
    res, usual = model(data, **keywords).fit(), model(DF).fit()
    assert_allclose([res.params, res.bse], [usual.params, usual.bse], rtol=1e-4)
    assert res.nobs == 600


@pytest.mark.parametrize("ids", [DF.id, "P" + DF.id.astype(str)])
@pytest.mark.parametrize("keywords", [{}, {"subset": "c1 > -1", "weights": "w", "groups": "site", "grid": 1}])
def test_a_spreadsheets_blank_rows_are_dropped(ids, keywords):
    data = DF.assign(id=ids, w=1 + DF.id % 3, site=DF.id // 10)
    blank = "," * (data.shape[1] - 1) + "\n"
    read = pd.read_csv(io.StringIO(data.to_csv(index=False) + 3 * blank))
    res, usual = (model(own, **keywords).fit(propensity=0.48 + 0.1 * (own.c1 > 0)) for own in (read, data))
    assert_allclose([res.params, res.bse], [usual.params, usual.bse], rtol=1e-6)
    assert list(res.influence.index) == list(usual.influence.index)
    assert_allclose(res.latent.predict(read), usual.latent.predict(data), atol=1e-6)
    with pytest.raises(ProxyCIError, match="The id 'id' is missing in 3 rows"):
        model(read, missing="raise", **keywords)


def test_durations_stay_durations():
    res = model(DF.assign(visit=pd.to_timedelta(DF.visit, "W"))).fit()
    assert res.horizon == pd.Timedelta("42 days")
    assert res.effects().estimate["time free"] == pytest.approx(7 * model(DF).fit().effects().estimate["time free"])


def test_a_person_who_lacks_a_covariate_is_dropped_and_counted():
    res = model(DF.assign(c1=DF.c1.mask(DF.id < 5))).fit()
    assert list(res.influence.index) == list(range(5, 600))
    assert "5 (missing c1: 5)" in str(res.summary(checks=False))


def test_a_grid_that_is_off_the_visits_is_warned_of():
    with pytest.warns(InputWarning, match="were on average at"):
        model(DF.assign(visit=DF.visit - 0.4 * LATER), grid=1)


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (DF.assign(A=DF.A.mask(ONE, 1 - DF.A)), {}, "'A' changes over the visits of id = 18, from"),
        (DF.assign(c1=DF.c1 + DF.visit), {}, "'c1' changes over the visits of id = .* more"),
        (DF.assign(w=1.0 + ONE), {"weights": "w"}, "'w' changes over the visits of id = 18"),
        (DF.assign(visit=DF.visit.mask(ONE, -2)), {}, "id = 18 has a result at visit = -2, before the baseline"),
        (DF.assign(visit=DF.visit.mask(ONE)), {}, "'visit' is missing or infinite in a row of id = 18"),
        (DF.assign(id=DF.id.mask(ONE)), {}, "The id 'id' is missing in 1 row"),
        (pd.concat([DF, pd.DataFrame({"c1": [1.0, np.nan]})]), {}, "The id 'id' is missing in 1 row"),
        (pd.concat([DF, pd.DataFrame({"W": [1.0, np.nan]})]), {}, "The id 'id' is missing in 1 row"),
        (DF.assign(visit=DF.visit + JITTER), {}, "distinct values, and the limit is 50. Give grid="),
        (DF.assign(visit=pd.to_datetime(DF.visit, unit="D")), {}, "holds dates"),
        (DF.assign(visit="week " + DF.visit.astype(str)), {}, "'visit' holds words"),
        (DF.assign(visit=pd.to_timedelta(DF.visit, "D")), {"horizon": 3}, "horizon must be a duration"),
        (DF, {"horizon": 2.5}, "not one of the times of follow-up"),
        (DF, {"grid": [-1, 2]}, "after the baseline"),
        (DF[~LATER], {}, "no follow-up"),
        (DF.assign(W=DF.W + DF.Z), {}, "'W' has over two values"),
        (DF, {"proxies": [("W", "Z")]}, "cannot form a block"),
        (DF, {"link": "probit"}, "link='probit' is not known"),
        (DF, {"measurement": "~ visit"}, "cannot read the time"),
        (DF, {"hazard": "~ I(A * visit)"}, "product of factors"),
        (DF, {"hazard": "~ A + W"}, "both a proxy and a covariate"),
        (DF, {"auxiliary": "W"}, "both auxiliary and a test"),
        (DF, {"validation": "W"}, "both the validation column and a proxy"),
        (DF, {"validation": "Z"}, "id = .* has had the event by visit = .*, as 'Z' shows, and is free of it"),
        (DF, {"accuracy": PERFECT}, "as 'W' shows. The event is taken to stay"),
        (DF, {"id": "person"}, "'person' .* is not a column"),
    ],
)
def test_bad_input_is_named(data, keywords, message):
    before = data.copy()
    with pytest.raises(ProxyCIError, match=message):
        model(data, **keywords)
    pd.testing.assert_frame_equal(data, before)
