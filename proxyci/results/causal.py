"""The results of an effect on an observed outcome, where the treatment or a confounder is hidden."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from proxyci.diagnostics.balance import CompletedRows, treatment_checks
from proxyci.diagnostics.check import Check
from proxyci.estimands.arm_means.equation import clipped
from proxyci.estimands.causal import Completed, CompletedMeans, completed
from proxyci.frames.index import frame_by_row
from proxyci.laws.classes.prediction import class_means
from proxyci.numerics.arrays import in_own_group
from proxyci.numerics.parallel import numerics
from proxyci.results import wording
from proxyci.results.arms import ArmResults
from proxyci.results.effect import PropensityResults
from proxyci.results.proxy import ProxyResults
from proxyci.study import EquationStudy, ObservedStudy, Sample


class ProxyEffectResults(ProxyResults[EquationStudy], PropensityResults[EquationStudy], ArmResults[EquationStudy]):
    """An estimated effect, as `ProxyTreatmentATE.fit` and `ProxyConfounderATE.fit` return it.

    With two arms `params` holds ``ATE`` and the potential outcome means ``POM0`` (the reference arm) and ``POM1``.
    With more, it holds ``ATE[arm]`` against the reference, and ``POM[arm]``. Intervals are Wald's, and a ratio's is
    made on the log scale.

    Attributes
    ----------
    model : object
        The model that was fitted.
    """

    @property
    def _of_arms(self) -> ObservedStudy:
        return completed(self._study)

    @property
    def _hidden_role(self) -> str:
        return "confounder" if "treatment" in self._study.observed else "treatment"

    def _completed(self, what: str) -> Completed:
        """Write the rows out once for each class, with the weights of the fit."""
        study, omega, known = self._rows(what), self._estimate.omega, self._options.propensity
        if omega is None:
            omega = in_own_group(class_means(study, self.latent._fit.law), study.grouping.index)
        sample = Sample.of(study, {} if known is None else {"propensity": known})
        return cast(CompletedMeans, self._options.equation).rows(sample, omega)

    def _weighted(self, what: str) -> CompletedRows:
        with numerics():
            return CompletedRows.weighted(self._completed(what))

    @property
    def propensity(self) -> pd.DataFrame:
        """Each row's probability of each arm, clipped if that was asked for.

        With a hidden confounder there is one for each of its classes, so the columns are by class and then by arm.
        """
        with numerics():
            rows = self._completed("propensity")
            study, model = rows.source.study, rows.treatment_model
            designs, known = study.models["treatment"], rows.options.propensity
            values = np.asarray(known) if model is None else np.vstack([model.predict(own) for own in designs])
        columns = pd.Index(self._treatment.levels)
        if self._hidden_role == "confounder":
            values = np.tile(values, (len(study.support.labels) // len(designs), 1))
            keys = [wording.as_keys(study.support.labels), columns]
            columns = pd.MultiIndex.from_product(keys, names=[study.hidden, self._treatment.name])
        return frame_by_row(study.origin, clipped(values, self._options.clip), columns)

    def _run_checks(self, screen: bool) -> dict[str, Check]:
        return super()._run_checks(screen) | treatment_checks(self._checked_effect(), self._weighted("diagnostics()"))

    @property
    def _title(self) -> str:
        return f"Average treatment effect, hidden {self._hidden_role}"

    def _model_facts(self) -> wording.Facts:
        study = self._of_arms
        outcome, treatment = study.response, study.treatment
        coding = "continuous" if outcome.levels is None else " < ".join(outcome.levels)
        return [
            ("Reference arm", f"{treatment.name} = {treatment.levels[0]}"),
            ("Outcome", f"{outcome.name} ({coding})"),
            *wording.nuisance_facts(study, self._options),
        ]
