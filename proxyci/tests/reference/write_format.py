"""Write a pickle in the present format, and beside it the numbers that every later release must read from it.

The data are simulated. Run this once for each new format version, and never replace a released version's files.
"""

import json
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import proxyci
from proxyci.results.storage import FORMAT_VERSION


def simulate(n=200):
    rng = np.random.default_rng(1)
    age, school = rng.integers(20, 80, n), rng.choice(["primary", "secondary"], n)
    a = rng.random(n) < 0.3 + age / 250
    y = rng.random(n) < 0.25 + 0.35 * a
    columns = {"A": np.where(a, "treated", "control"), "age": age, "school": school}
    columns |= {name: y ^ (rng.random(n) < 0.12) for name in "WZ"}
    columns |= {"V": (2.5 * y + rng.normal(size=n)).round(2), "wt": rng.uniform(1, 2, n), "site": np.arange(n) % 30}
    columns["chart"] = np.where(np.arange(n) % 2, y, np.nan)
    return pd.DataFrame(columns, index=[f"p{i}" for i in range(n)])


def main():
    df, common = simulate(), {"proxies": ["W", "Z", "V"]}
    formula = "A ~ center(age) + school"
    results = {
        "ate": proxyci.ProxyOutcomeATE.from_formula(formula, df, weights="wt", groups="site", **common).fit(),
        "att": proxyci.ProxyOutcomeATT.from_formula(formula, df, families={"V": "gaussian"}, **common).fit("majority"),
        "cate": proxyci.ProxyOutcomeCATE.from_formula(formula, df, modifiers="~ bs(age, df=3)", **common).fit(),
        "trend": proxyci.ProxyOutcomeATE.from_formula(
            formula, df.assign(V=df.V + df.age / 5), measurement={"V": "~ age", "Z": "~ A"}, **common
        ).fit("pooled"),
        "observed": proxyci.ObservedOutcomeATE.from_formula(formula, df, outcome="W").fit(n_folds=2),
        "latent": proxyci.LatentClassModel.from_formula("~ np.log(age) + I(school == 'primary')", df, **common).fit(),
    }
    build = partial(proxyci.ProxyOutcomeATE.from_formula, formula, df)
    results["validated"] = build(validation="chart", **common).fit()
    results["stated"] = build(proxies=["W"], accuracy={"W": {"sensitivity": (88, 100), "specificity": 0.88}}).fit()
    results["shared"] = build(dependence=True, **common).fit()
    y = df.V + (df.age - 50) ** 2 / 300
    noise = np.random.default_rng(2).normal(size=(3, len(df)))
    df = df.assign(M=(y + noise[0]).round(2), N=(noise[1] - y).round(2), item=(y + noise[2]).round().clip(1, 4))
    trait = {"proxies": ["M", "N", "item", ("W", "Z")], "measurement": {"N": "~ school"}}
    results["trait"] = proxyci.LatentTraitModel.from_formula("~ age", df, **trait).fit()
    results["continuous"] = proxyci.ProxyOutcomeATE.from_formula(formula, df, support="continuous", **trait).fit()
    results["linear"] = proxyci.LatentTraitModel.from_formula(
        "~ age", df, proxies=["M", "N", "V"], shape="normal"
    ).fit()
    results["clustered"] = proxyci.LatentClassModel.from_formula("~ age", df, groups=df.site % 5, **common).fit()
    results["weighted"] = proxyci.LatentTraitModel.from_formula("~ age", df, weights=df.wt**4, **trait).fit()
    jackknife = (df.site.to_numpy()[:, None] % 10 != np.arange(10)) * df.wt.to_numpy()[:, None]
    survey = {"weights": "wt", "replicate_weights": jackknife, "replicate_type": "jk1", "modifiers": "~ school"}
    filled = [df.assign(age=df.age.mask(df.site < 5, age)) for age in (30, 60)]
    results["pooled"] = proxyci.pool(
        proxyci.ProxyOutcomeCATE.from_formula(formula, one, **survey, **common).fit() for one in filled
    )
    tail = results["continuous"].effects(above=0.5)["estimate"].tolist()
    results["ate"].summary(), results["att"].remove_data()
    new = {name: df[name].iloc[:3].tolist() for name in df.drop(columns="chart")}
    numbers = {name: {"params": r.params.to_dict(), "bse": r.bse.to_dict()} for name, r in results.items()}
    numbers["continuous"]["tail"] = tail
    for name in ("clustered", "weighted"):
        numbers[name]["limits"] = results[name].conf_int().to_numpy().tolist()
    for name in ("cate", "latent", "trait", "linear"):
        numbers[name]["predict"] = results[name].predict(new).to_numpy().tolist()
    folder = Path(__file__).parent
    (folder / f"format_{FORMAT_VERSION}.pickle").write_bytes(pickle.dumps(results, protocol=4))
    results["clustered"].save(folder / f"format_{FORMAT_VERSION}.saved", remove_data=True)
    (folder / f"format_{FORMAT_VERSION}.json").write_text(json.dumps({"new": new, "results": numbers}, indent=1) + "\n")


if __name__ == "__main__":
    main()
