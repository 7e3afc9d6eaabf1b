"""`CauseFits`: a model of each recorded cause of death."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, choose, suggestion
from fasthaz._files.columns import code_key
from fasthaz._files.files import Source, as_frame
from fasthaz._measures.averaging import MeasureOptions, averaged
from fasthaz._measures.estimators.causes import CAUSE, read_causes
from fasthaz._measures.intervals import Times, checked_times
from fasthaz._measures.row_measures import KINDS as KINDS_OF_ONE_CAUSE, predict_rows
from fasthaz._model.by_group import GroupFits
from fasthaz._model.cause_measures import KINDS, JointFit
from fasthaz._model.combining import Stacking
from fasthaz._model.file_format import Content, note_content
from fasthaz._model.model import Model
from fasthaz._model.several import Options
from fasthaz._notes import Note
from fasthaz._parts import Array
from fasthaz._signatures import options_of

_JOINT_PREDICT_OPTIONS = ("level", "cluster", "scenarios", "contrasts", "interval", "draws", "seed")


def cohort_of_cause(cohort: Cohort, patients: Patients, cause: int) -> Cohort:
    """Return a cohort in which only one cause is an event, and which has no population mortality.

    `patients` are those that `read_causes` gave, and `cause` is a place among its labels.
    """
    event = patients.event * (patients.frame[CAUSE].to_numpy() == cause)
    no_rates: dict[str, Any] = dict.fromkeys(("rate", "cumhaz", "cumhaz_before", "unrated", "stratum"))
    own = subset(cohort, replace(patients, frame=patients.frame.drop(columns=CAUSE), event=event, **no_rates))
    records = records_of(own)
    columns = {option: name for option, name in records.options.columns.items() if option not in ("rate", "cumhaz")}
    records.options = replace(records.options, columns=columns, life_table=None, match={}, recode={})
    return own


class CauseFits(GroupFits):
    """A dict of models by cause of death, made by `fasthaz.fit_causes`.

    `cumulative_incidence`, `life_years_lost`, `all_cause_survival` and `predict` use all the causes together. The other
    methods of a `Model`, such as `summary`, `check` and `hazard_ratio`, describe each cause-specific hazard in turn,
    under the column `cause`.

    Examples
    --------
    >>> fits = fh.fit_causes(fh.simulate("PH", 1000, seed=1), "agec", cause="cause", structure="PH")
    >>> list(fits)
    ['disease', 'other']
    >>> fits["disease"].converged
    True
    """

    __module__ = "fasthaz"
    _kind = "causes"

    def __init__(
        self, models: Mapping[Any, Model], column: str, notes: Sequence[str] = (), covariance: Array | None = None
    ) -> None:
        super().__init__(models, ["cause"])
        self._column = column
        self._notes = list(notes)
        self._covariance = covariance
        self._causes = list(models)

    def _rule(self) -> Stacking:
        return Stacking(self._by, list(self), are_causes=True)

    def _own_content(self) -> Content:
        return {
            "column": self._column,
            "keys": super()._own_content()["keys"],
            "warnings": [note_content(note) for note in self._notes],
            "covariance": self._covariance,
        }

    def _own_rows(self, data: Any, id_column: str | None = None) -> None:
        """Every cause's model applies to every patient."""

    def _options_by_member(self, options: Options) -> dict[int, Options]:
        """Give each model a cohort in which its own cause is the event."""
        data = options.get("data")
        if not isinstance(data, Cohort):
            return super()._options_by_member(options)
        causes = read_causes(data, self._column, "Validating a model of causes")
        places = {code_key(label): k for k, label in enumerate(causes.labels)}
        cohorts = [cohort_of_cause(data, causes.patients, places.get(code_key(key), len(places))) for key in self]
        return {k: {**options, "data": cohort} for k, cohort in enumerate(cohorts)}

    @property
    def warnings(self) -> list[str]:
        """The warnings that `fit_causes` raised."""
        return [*self._notes, *super().warnings]

    def _joint(self) -> JointFit:
        """Return the causes as one model, after raising each one's warnings of misfit."""
        if list(self) != self._causes:
            raise DataError("This needs the model of every cause, and some were added or removed. Fit them again.")

        def warn_of_doubts(member: Model) -> None:
            member._fitted.warn_if_untrusted()
            member._fitted.warn_of_misfit()

        self._ask(warn_of_doubts)
        return JointFit(self._causes, self._fits(), self._covariance)

    @options_of(averaged)
    def cumulative_incidence(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Estimate the probability of having died of each cause, as a mean over patients.

        The causes' probabilities and `all_cause_survival` add up to 1.

        Parameters
        ----------
        times : float or sequence of float
            Years since diagnosis.
        **options
            Those of `Model.net_survival`, such as `by`, `standard`, `scenarios` and `contrasts`. A scenario sets the
            covariates in every cause's hazard.

        Returns
        -------
        DataFrame
            The grouping columns, then `cause`, `time`, `estimate`, `std_error`, `lower` and `upper`.

        Examples
        --------
        >>> fits = fh.fit_causes(fh.simulate("PH", 1000, seed=1), "agec", cause="cause", structure="PH")
        >>> fits.cumulative_incidence(5)["estimate"].round(1).tolist()
        [0.6, 0.1]
        """
        return self._joint().measure("cumulative_incidence", checked_times(times), **options)

    @options_of(averaged)
    def life_years_lost(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Estimate the years lost to each cause up to each horizon, which is the area under its cumulative incidence.

        Parameters
        ----------
        times : float or sequence of float
            The horizons, in years since diagnosis.
        **options
            Those of `cumulative_incidence`.

        Returns
        -------
        DataFrame
            It is laid out as in `cumulative_incidence`. The causes add up to the horizon less the mean years lived.

        Examples
        --------
        >>> fits = fh.fit_causes(fh.simulate("PH", 1000, seed=1), "agec", cause="cause", structure="PH")
        >>> list(fits.life_years_lost(5)["cause"])
        ['disease', 'other']
        """
        return self._joint().measure("life_years_lost", checked_times(times), **options)

    @options_of(averaged)
    def all_cause_survival(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Estimate the probability of having died of no cause, as a mean over patients.

        Parameters
        ----------
        times : float or sequence of float
            Years since diagnosis.
        **options
            Those of `cumulative_incidence`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> fits = fh.fit_causes(fh.simulate("PH", 1000, seed=1), "agec", cause="cause", structure="PH")
        >>> total = fits.all_cause_survival(5)["estimate"].sum() + fits.cumulative_incidence(5)["estimate"].sum()
        >>> round(float(total), 9)
        1.0
        """
        return self._joint().measure("all_cause_survival", checked_times(times), **options)

    @options_of(predict_rows)
    def predict(
        self,
        new_data: Source | Cohort,
        times: Times | None = None,
        *,
        kind: str = "cumulative_incidence",
        **options: Any,
    ) -> pd.DataFrame:
        """Predict a measure for each row of a frame.

        Parameters
        ----------
        new_data, times, **options
            These are as for `Model.predict`.
        kind : str
            "cumulative_incidence", "life_years_lost" and "all_cause_survival" use all the causes together. Any other
            kind of `Model.predict`, such as "hazard", is of each cause's model alone.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> fits = fh.fit_causes(fh.simulate("PH", 1000, seed=1), "agec", cause="cause", structure="PH")
        >>> list(fits.predict(pd.DataFrame({"agec": [0]}), 5).columns[:4])
        ['row', 'cause', 'time', 'estimate']
        """
        kind = choose("kind", kind, list(dict.fromkeys([*KINDS, *KINDS_OF_ONE_CAUSE])))
        if kind not in KINDS:
            return super().predict(new_data, times, kind=kind, **options)
        for name, value in options.items():
            if name not in _JOINT_PREDICT_OPTIONS and value is not None:
                raise DataError(f"kind={kind!r} takes no {name}=. {suggestion(name, _JOINT_PREDICT_OPTIONS)}")
        if times is None:
            raise DataError(f"kind={kind!r} needs times=.")
        joint = self._joint()
        if isinstance(new_data, Cohort):
            frame = new_data.data
        else:
            rows = pd.DataFrame([new_data]) if isinstance(new_data, pd.Series) else new_data
            frame = as_frame(rows, Counter(), joint.lead().estimate.hazard_variables)
        return joint.predict(kind, frame, checked_times(times), **options)

    def _heading(self) -> list[Note]:
        template = "Cause-specific hazards, by the cause in {column}: {causes}"
        lines = [Note("causes", template, column=self._column, causes=self._listed(list(self)))]
        for line in super()._heading()[1:]:
            is_title = line.code == "model"
            lines.append(Note(line.code, line.template, **{**line.values, "kind": "Hazard"}) if is_title else line)
        return lines

    def _small_levels(self, min_count: int) -> list[str]:
        few_deaths = [key for key, member in self.items() if member._fitted.estimate.deaths < min_count]
        rare = [Note("rare_cause", "the cause {cause}", cause=self._listed([key])) for key in few_deaths]
        return [*rare, *(level for member in self._members() for level in member._small_levels(min_count))]


def loaded_covariance(content: Any, models: Sequence[Model]) -> Array | None:
    """Read the joint covariance of a saved `CauseFits`."""
    if content is None:
        return None
    covariance = np.array(content, float)
    size = sum(len(model._fitted.estimate.theta) for model in models)
    if covariance.shape != (size, size):
        raise ValueError("its joint covariance does not fit its causes")
    return covariance
