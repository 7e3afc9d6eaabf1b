"""The methods that assess one fit: the check of fit, explained variation, and the clusters' effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypedDict, Unpack

import pandas as pd

from fasthaz._cohort.cohort import Cohort
from fasthaz._cohort.groups import By, group_names
from fasthaz._cohort.status import Codes
from fasthaz._errors import true_or_false, warn
from fasthaz._measures.check.result import Check, verdict_of
from fasthaz._measures.clusters import effects_table
from fasthaz._measures.explained.of_model import Request, explain
from fasthaz._measures.explained.result import ExplainedVariation
from fasthaz._measures.fitted import Fitted
from fasthaz._model.variables import Variables as Variables, variable_table
from fasthaz._notes import Note
from fasthaz._signatures import options_of


class RankingOptions(TypedDict, total=False):
    until: float | None
    censoring: str
    data: Cohort | None
    cause: str | None
    cause_codes: Codes | None
    level: float
    cluster: str | None
    folds: int | None
    seed: int


class Assessment:
    """These are methods of `Model`. Several fits take their options from here."""

    _fitted: Fitted
    _choice: object  # None, unless the model was chosen among several.

    def _warn_if_chosen(self, folds: int | None) -> None:
        if folds is not None and self._choice is not None:
            note = Note(
                "choice_not_cross_validated",
                "This model was chosen on the same patients, and folds= refits it without repeating the choice, so the "
                "result may still flatter it. Validate it on other patients with data=.",
            )
            warn(note)

    def check(self, *, data: Cohort | None = None, by: By = None, all_rows: bool = False) -> Check:
        """Compare the deaths from the disease with those that the model expects, by time and by each covariate.

        It warns if a group has fewer deaths than the life table alone expects. A saved model gives the verdict that
        it was saved with.

        Parameters
        ----------
        data : Cohort, optional
            Another cohort, on which to validate the model.
        by : str or list of str, optional
            More columns to check it by, such as those that the formula leaves out.
        all_rows : bool
            Whether to examine every row of a large cohort. A sample can miss a rare group's misfit.

        Returns
        -------
        Check
            The verdict, with its tables.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + sex + w", structure="PH")
        >>> model.check().passed
        True
        """
        check = self._fitted.check(data, group_names(by), true_or_false("all_rows", all_rows))
        if (note := verdict_of(check).deficit_warning()) is not None:
            warn(note)
        return check

    def explained_variation(
        self,
        until: float | None = None,
        *,
        censoring: str = "stare",
        data: Cohort | None = None,
        cause: str | None = None,
        cause_codes: Codes | None = None,
        level: float = 0.95,
        progress: bool = False,
        cluster: str | None = None,
        folds: int | None = None,
        seed: int = 0,
    ) -> ExplainedVariation:
        """Measure by RE_w how well the predicted excess hazards rank the deaths.

        Each death is weighted by its chance of being due to the disease. For a model of overall survival every death
        has weight 1, which gives RE.

        Parameters
        ----------
        until : float, optional
            Count only the deaths up to this time.
        censoring : {"stare", "single", "none"}
            Weight each death by 1/G², by 1/G as the 2018 paper prints it, or by 1.
        data : Cohort, optional
            Another cohort, on which to validate the model.
        cause : str, optional
            A 0/1 column that marks deaths from the disease, for cause-specific RE.
        cause_codes : list, optional
            The codes or labels that mark them, if that column is not 0/1.
        level : float
            The confidence level.
        progress : bool
            Whether to show a progress bar.
        cluster : {"own", "typical"}, optional
            Under a random effect, whether to add each patient's own cluster's effect (the default) or none.
        folds : int, optional
            Cross-validate with this many folds, such as 10. Each fold's patients are ranked by a fit to the others.
        seed : int
            The seed by which patients are divided into folds.

        Returns
        -------
        ExplainedVariation

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + sex + w", structure="PH")
        >>> round(model.explained_variation().estimate, 1)
        0.3
        """
        self._warn_if_chosen(folds)
        request = Request(until, censoring, data, cause, cause_codes, level, progress, cluster, folds, seed)
        return explain(self._fitted, request)

    @options_of(explained_variation)
    def explained_by_variable(
        self,
        base: Variables = None,
        *,
        variables: Variables | Mapping[str, Variables] = None,
        progress: bool = False,
        **options: Unpack[RankingOptions],
    ) -> pd.DataFrame:
        """Give each variable's gain in RE_w when added to a base model, and the loss when removed from this one.

        A variable leaves both parts of the model, with every term that involves it. The other options are those of
        `explained_variation`.

        Parameters
        ----------
        base : str or list of str, optional
            The base model's variables, as a list or a formula. By default it has none.
        variables : list or dict, optional
            Those to assess, by default all. A mapping names sets that move together: {"TNM": ["T", "N"]}.

        Returns
        -------
        DataFrame
            One row for each model. `difference` is the gain or the loss, with the paired limits `difference_lower` and
            `difference_upper`. `percent` is of the base model's RE_w for a gain, and of the full one's for a loss.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + sex", structure="PH")
        >>> list(model.explained_by_variable("agec")["model"])
        ['base', 'added', 'full', 'removed', 'removed']
        """
        self._warn_if_chosen(options.get("folds"))
        return variable_table(self._fitted, base, variables, progress, Request(**options))

    def random_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give each cluster's effect on the log excess hazard, in a model that was fitted with `random=`.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            Each cluster's patients and deaths, and the posterior mean of its effect. The intervals allow for the
            uncertainty of the fit.

        Examples
        --------
        >>> frame = fh.simulate("PH", 2000, seed=1).data.assign(hospital=np.arange(2000) % 8)
        >>> cohort = fh.Cohort(frame, time="time", event="dead")
        >>> model = fh.fit(cohort, "agec", structure="PH", baseline="weibull", random="hospital")
        >>> len(model.random_effects())
        8
        """
        self._fitted.warn_if_untrusted()
        return effects_table(self._fitted.estimate, level)
