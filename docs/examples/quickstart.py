"""Estimate an effect on an outcome that is seen only through three imperfect tests."""

from proxyci import ObservedOutcomeATE, ProxyOutcomeATE, simulation

# A is the treatment and C a confounder.
# The tests W, Z and V are each wrong one time in ten.
design = simulation.DESIGNS["paper1"]
df = design.sample(5000, seed=0).drop(columns="Y")

res = ProxyOutcomeATE.from_formula("A ~ C", data=df, proxies=["W", "Z", "V"]).fit()
print(res.summary())

naive = ObservedOutcomeATE.from_formula("A ~ C", data=df, outcome="W").fit()

print(f"\n{'':30}  ATE   95% interval")
for name, fit in [("From all three tests", res), ("Naive: W taken as the outcome", naive)]:
    lower, upper = fit.conf_int().loc["ATE"]
    print(f"{name:30} {fit.params['ATE']:.3f}  ({lower:.3f}, {upper:.3f})")
print(f"{'True':30} {design.ate:.3f}")
