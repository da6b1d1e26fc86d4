"""Pickle what the results' methods return, with what each then shows. Run it with release 0e05fc6 on the path."""

import json
import pickle
from pathlib import Path

import numpy as np

import proxyci
from proxyci.simulation import DESIGNS


def shown(name, value):
    """Use an object as its user would."""
    if name.startswith("t_test"):
        return np.column_stack([value.effect, value.conf_int(0.1), np.ravel(value.pvalue)]).tolist()
    if name == "plan":
        return value.buys()["n"].tolist()
    if name == "diagnostics":
        return value.to_frame()[["status", "found"]].to_numpy().tolist()
    return str(value).split()


def main():
    df = DESIGNS["tests"].sample(600, seed=2)
    df, given = df.assign(site=df.index % 30, sex=df.index // 300, wt=1 + df.index % 3), {"proxies": ["W", "Z", "V"]}
    res = proxyci.ProxyOutcomeATE.from_formula("A ~ C", df, **given).fit()
    survey = proxyci.ProxyOutcomeCATE.from_formula("A ~ C", df, modifiers="~ sex", groups="site", weights="wt", **given)
    tests = {name: {"sensitivity": 0.85, "specificity": 0.9} for name in given["proxies"]}
    objects = {
        "t_test": res.t_test("ATE = 0.1, POM0 = 0.2"),
        "t_test in a survey": survey.fit().t_test(np.eye(2)),
        "wald_test": res.wald_test("ATE = 0"),
        "summary": res.summary(),
        "summary2": res.summary2(),
        "diagnostics": res.diagnostics(),
        "plan": proxyci.plan_study(0.1, 0.15, tests, costs={"person": 10, "W": 1, "Z": 2, "V": 3}),
    }
    folder = Path(__file__).parent
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))
    (folder / "objects.json").write_text(json.dumps({name: shown(name, own) for name, own in objects.items()}) + "\n")


if __name__ == "__main__":
    main()
