"""The rows that a study needs, from the estimators' asymptotic variances."""

from proxyci.planning.plan import StudyPlan, plan_study

__all__ = ["StudyPlan", "plan_study"]
