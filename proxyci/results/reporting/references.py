"""The works that a methods paragraph may cite, by the words that cite them."""

from proxyci.methods.classes import GUO

ROBINS = "Robins et al., 1994"
QU = "Qu et al., 1996"
RUBIN = "Rubin, 1987"
BARNARD = "Barnard and Rubin, 1999"

REFERENCES = {
    BARNARD: "Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation. "
    "Biometrika 86, 948–955.",
    GUO: "Guo, H., Ghassami, A., Shpitser, I. and Ogburn, E. L. (2026). Proximal causal inference for hidden outcomes. "
    "arXiv:2605.09849.",
    QU: "Qu, Y., Tan, M. and Kutner, M. H. (1996). Random effects models in latent class analysis for evaluating "
    "accuracy of diagnostic tests. Biometrics 52, 797–810.",
    ROBINS: "Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1994). Estimation of regression coefficients when some "
    "regressors are not always observed. Journal of the American Statistical Association 89, 846–866.",
    RUBIN: "Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. New York: Wiley.",
}
