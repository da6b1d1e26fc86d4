"""The average effect on a hidden outcome. Saved results name this module, so its class stays here."""

from __future__ import annotations

from typing import Any

from proxyci.arguments import extends
from proxyci.design.sampling import Sampling
from proxyci.laws.classes import Functional
from proxyci.models.fitting import ProxyModel
from proxyci.models.keywords import arguments, read_model
from proxyci.results import ProxyOutcomeResults
from proxyci.study import HiddenStudy


class ProxyOutcomeATE(ProxyModel[HiddenStudy, ProxyOutcomeResults]):
    """The average treatment effect on an outcome that is seen through imperfect proxies.

    Build it with `from_formula`.

    References
    ----------
    Guo, H., Ghassami, A., Shpitser, I. and Ogburn, E. L. Proximal causal inference for hidden
    outcomes. arXiv:2605.09849.

    Examples
    --------
    >>> from proxyci import ProxyOutcomeATE, simulation
    >>> df = simulation.DESIGNS["paper1"].sample(20000, seed=1)
    >>> res = ProxyOutcomeATE.from_formula("A ~ C", data=df, proxies=["W", "Z", "V"]).fit()
    >>> print(res.params.round(1).to_dict())
    {'ATE': 0.6, 'POM0': 0.2, 'POM1': 0.8}
    """

    @classmethod
    @extends(Sampling)
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        proxies: Any,
        outcome: str | None = None,
        measurement: Any = None,
        auxiliary: Any = None,
        families: Any = None,
        support: Any = (0, 1),
        support_by: Any = None,
        anchor: str | None = None,
        shape: str = "flexible",
        order_by: str | None = None,
        functional: Functional = "mean",
        labelling: str = "order",
        validation: Any = None,
        validation_prob: Any = None,
        accuracy: Any = None,
        dependence: Any = None,
        equal_loadings: bool = False,
        reference: Any = None,
        eval_env: Any = None,
        **sampling: Any,
    ) -> ProxyOutcomeATE:
        """Build the model. The data are copied, and never changed.

        Parameters
        ----------
        formula : str
            The treatment model, as ``"A ~ age + C(race)"``. A formula runs as code.
        data : DataFrame or mapping, optional
            pandas or polars. Without it, all names come from the caller's scope.
        proxies : list
            Column names. A tuple of names is one block, whose parts may depend on each other. Without
            ``validation`` or ``accuracy`` three are needed, or two if the risk varies enough.
        outcome : str, optional
            The hidden outcome's model, as ``"~ A * age"``. By default, the treatment, the formula's
            right side and every term of ``measurement``. Terms that read ``auxiliary`` columns are not adjusted for.
        measurement : str or dict, optional
            What the proxies' laws depend on besides Y: ``"~ A"`` for all, or ``{"V": "~ A + age"}``.
        auxiliary : str or list of str, optional
            Columns or terms that may follow the treatment, such as the number of visits. They enter the outcome's law,
            each proxy's unless its ``measurement`` names them or is ``"~ 1"``, and the models of who is checked and
            who is lost. They are never adjusted for. A skewed count enters by its log.
        families : str or dict, optional
            "categorical", "binned" or "gaussian", for all proxies or by proxy. By default categorical
            for words or at most ten values, and otherwise binned, or Gaussian for a continuous outcome.
            A Gaussian proxy with a pile of rows at a limit of detection is censored there, or for classes
            binned. "uncensored" is Gaussian with every value taken as it is recorded.
        support : sequence, dict or "continuous"
            The hidden outcome's values, ascending. Words need ``labelling="value"``. With
            ``support_by``, a dict from each stratum to its values.
        support_by : str or list of str, optional
            The discrete columns, the treatment perhaps among them, by which the support differs.
        anchor : str, optional
            For a continuous outcome, the measurement whose mean it is, and so whose units it has. Without it or
            ``validation``, Y(0) has mean 0 and SD 1, and ``order_by`` gives the sign.
        shape : {"flexible", "normal"}
            A continuous outcome's law given the treatment and the covariates.
        order_by : str, optional
            The proxy that labels the classes, by default the first. Write ``"-W"`` if it falls with Y.
        functional : {"mean", "median", "mode"} or callable
            The summary of that proxy's law in a class. A function takes the law's values and their
            probabilities.
        labelling : {"order", "value"}
            Whether the functional rises with y, or equals it.
        validation : str or array_like, optional
            The true outcome, in the values of ``support``, and blank where a row was not checked.
        validation_prob : float, str or array_like, optional
            Each row's known chance of being checked, or a formula such as ``"~ W * A"`` to estimate it by. By
            default it is estimated from the proxies, the treatment and the covariates.
        accuracy : dict, optional
            What another study found of a binary proxy: ``{"W": {"sensitivity": (85, 100), "specificity": 0.99}}``.
            A pair is (right, tested), and its sampling error enters the intervals. A number is taken as exact.
            Either may be left out, or be a dict by arm.
        dependence : bool or list, optional
            The binary, ordered or binned proxies that share a normal random effect within each class. True is all.
        equal_loadings : bool
            Whether that effect is as strong in every class.
        reference : optional
            The treatment's control level. By default 0, False, the lower number, an ordered category's
            first level, or a plain word such as "no", "control" or "placebo".
        weights, groups, strata : str or array_like, optional
            Sampling weights, clusters and survey strata. Cluster numbers may repeat across strata.
        lonely_psu : {"fail", "adjust", "average", "remove", "certainty"}
            What a stratum with one cluster adds to the variance, as in R's ``survey`` package.
        missing : {"drop", "raise"}
            For rows that lack the treatment, a covariate or an auxiliary column. A missing proxy never drops a row.
        freq_weights : str or array_like, optional
            The number of equal rows that each row stands for. Results by row repeat its label so many times.
        replicate_weights : list of str or DataFrame, optional
            A survey's replicate columns, in place of ``groups`` and ``strata``.
        replicate_type : {"jk1", "jkn", "jk2", "brr", "fay", "sdr", "bootstrap", "other"}, optional
        replicate_kwds : dict, optional
            ``rho``, ``scale``, ``rscales``, ``mse``, ``degf``, ``combined_weights`` and ``bootstrap_average``, as in
            R's ``svrepdesign``.
        fpc : str, float, dict or array_like, optional
            Each stratum's population size, in clusters, or its sampling fraction.
        case_control : str, optional
            The binary column, as a rule a proxy, on which the rows were sampled.
        case_prevalence : float, optional
            The share of the source population that is positive on it. It gives the weights, with the cases and the
            controls as strata. Without it, only `ProxyGLM` can be fitted, for what is then identified.
        subset : array_like or str, optional
            The rows to use: a mask, index labels, or a condition such as ``"age >= 60"``. The design stays whole.
        eval_env : dict, patsy.EvalEnvironment or int, optional
            Where formulas find your functions and variables. By default, where this call is made.

        Returns
        -------
        ProxyOutcomeATE

        Raises
        ------
        ProxyCIError
            If the input is ambiguous or cannot be used.
        """
        study, rule = read_model(HiddenStudy, **arguments(locals()))
        return cls._build(study, _rule=rule)
