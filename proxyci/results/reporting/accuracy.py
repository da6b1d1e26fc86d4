"""The proxies' accuracy: in the checked rows if the estimate rests on those, and otherwise by the fitted law."""

from __future__ import annotations

import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.report.document import Element, Prose
from proxyci.report.table import Table, in_words
from proxyci.results import accuracy as checked
from proxyci.results.latent import LatentClassResults
from proxyci.results.onset import LatentOnsetResults
from proxyci.results.proxy import ProxyResults
from proxyci.results.reporting.subject import Subject
from proxyci.results.risks import RiskResults
from proxyci.results.trait import LatentTraitResults
from proxyci.study import ClassStudy

_Found = tuple[pd.DataFrame, list[Table], list[str]]


def _by_law(law: object, alpha: float) -> _Found:
    source = "These are estimates of the latent {} model, and hold only if it does."
    if isinstance(law, LatentOnsetResults):
        return law.accuracy(alpha), [law._accuracy_table(alpha)], [source.format("onset")]
    if isinstance(law, LatentTraitResults):
        return law.reliability(alpha), law._proxy_tables(alpha), [source.format("trait")]
    if isinstance(law, LatentClassResults):
        frame = (law.accuracy if all(table.is_test for table in law._law_tables.proxies) else law.proxy_laws)(alpha)
        return frame, law._proxy_tables(alpha)[1:], [source.format("class"), *law._table_remarks()]
    return pd.DataFrame(), [], []


def _found(subject: Subject) -> _Found:
    fit, alpha = subject.fit, subject.alpha
    if not isinstance(fit, ProxyResults):
        return _by_law(fit.latent if isinstance(fit, RiskResults) else fit, alpha)
    if not fit._options.method.takes_law and fit._study.trait is None:
        frame = fit.accuracy(alpha)
        return frame, checked.summary_tables(fit._study, fit._accuracy, alpha), checked.remarks(fit._accuracy)
    frame, tables, notes = _by_law(fit.latent, alpha)
    if isinstance(law := fit.latent, LatentClassResults) and fit._study.survey.sampled_on is None:
        shares = (f"{share:.1%} have {fit._study.scale.name} = {y}" for y, share in law.class_shares.items())
        notes.insert(1, f"By it, {in_words(shares)}.")
    if fit._learned is not None:
        notes.append("The accuracies are the parametric ones from which the learners started.")
    return frame, tables, notes


def accuracy(subject: Subject) -> tuple[pd.DataFrame, list[Element]]:
    """Give the frame and its section, or say why there is none."""
    try:
        frame, tables, notes = _found(subject)
    except ProxyCIError as error:
        return pd.DataFrame(), [Prose(f"The proxies' accuracy is not given. {error}", "note")]
    if tables and isinstance(subject.study, ClassStudy) and subject.study.accuracy:
        notes += ["Some accuracies were stated from outside this study, as the methods say."]
    notes += ["They are those of the first imputed data set."] * (subject.pooled and bool(tables))
    return frame, [*tables, *([Prose(" ".join(notes), "note")] if notes else [])]
