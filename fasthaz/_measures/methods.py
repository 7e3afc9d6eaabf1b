"""The measures that registries publish, as methods of every kind of model. `definitions.py` says how each is found."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, Unpack

import pandas as pd

from fasthaz._cohort.cohort import Cohort
from fasthaz._files.files import Source
from fasthaz._measures import definitions
from fasthaz._measures.averaging import MeasureOptions, averaged
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.intervals import Times
from fasthaz._measures.row_measures import PredictOptions, predict_rows
from fasthaz._signatures import options_of

P = ParamSpec("P")


def _of_any_model(
    method: Callable[Concatenate[Measures, P], pd.DataFrame],
) -> Callable[Concatenate[Measures, P], pd.DataFrame]:
    """Let a model of several fits put a method to each of them, and change its arguments for each by name."""
    signature = inspect.signature(method)
    names = list(signature.parameters)[1:]

    @functools.wraps(method)
    def measured(self: Measures, /, *arguments: P.args, **options: P.kwargs) -> pd.DataFrame:
        signature.bind_partial(self, *arguments, **options)  # It refuses too many arguments.
        by_name: Any = dict(zip(names, arguments, strict=False)) | options
        of_one_fit: Callable[..., pd.DataFrame] = method
        return self._measured(lambda one, **changed: of_one_fit(one, **(by_name | changed)), by_name)

    return measured


class Measures:
    """The measures of a model, for groups of patients and for single ones."""

    _fitted: Fitted

    def _measured(self, measure: Callable[..., pd.DataFrame], options: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Call `measure(model, **changed_options)`. Several fits call it for each, and combine the frames."""
        return measure(self)

    @options_of(averaged)
    @_of_any_model
    def net_survival(
        self, times: Times, *, given: float | None = None, **options: Unpack[MeasureOptions]
    ) -> pd.DataFrame:
        """Estimate net survival, the mean of exp(−H_E(t)) over patients.

        The other averaged measures take all of these options but `given`.

        Parameters
        ----------
        times : float or sequence of float
            Years since diagnosis.
        given : float, optional
            Condition on net survival to this time. Under delayed entry, those who had entered by then are averaged.
        by : str or list of str, optional
            The columns that form groups.
        data : Cohort, frame or path, optional
            The patients, if not those who were fitted. A plain frame needs no follow-up or status. Of a cohort made
            with `period`, only those diagnosed in the period count.
        where : str or mask, optional
            A subgroup, such as "age >= 70 and sex == 'Male'".
        standard : str or mapping, optional
            Standardise for age, to a named standard such as "ICSS1", to the patients' own distribution ("internal"),
            or to weights by the age at which each group starts, as in {0: 0.3, 60: 0.4, 75: 0.3}.
        age : str, optional
            The column of ages at diagnosis, if it is not the fitted cohort's.
        scenarios : mapping, optional
            Compute the measure under each of several named scenarios. Each is a `Scenario`, or a mapping of the
            covariates that it sets, as in {"rich": {"dep": 1}, "poor": {"dep": 5}}.
        contrasts : mapping, optional
            Named arithmetic on the scenarios and on earlier contrasts, as in {"gap": "rich - poor"}. A ratio is tested
            against 1, with limits formed on the log scale. Anything else is tested against 0.
        interval : str
            "delta" holds the patients' covariates fixed, and "unconditional" adds the error of having sampled them.
            "simulation" takes `draws` of the parameters. "simulation-log" draws log sigma, log kappa and log alpha as
            the papers do, which fails where those lie on a curved ridge.
        draws, seed : int
            The number of draws, and the seed of the random numbers.
        level : float
            The confidence level.
        cluster : str, optional
            Under a random effect: "average" (the default) over its distribution, "typical" for an effect of 0, or the
            label of the one cluster in which every patient is placed.
        life_table : LifeTable, frame or path, optional
            The patients' own life table, for the measures that need one. By default it is the cohort's.
        diagnosis, match, recode : optional
            How to find new patients in that table, as for a `Cohort`, where that differs from the fitted cohort.

        Returns
        -------
        pandas.DataFrame
            The grouping columns, then `time`, `estimate`, `std_error`, `lower` and `upper`. Scenarios add the column
            `scenario`, which also names the contrasts, and contrasts add `p_value`.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> model.net_survival([1, 5])["estimate"].round(2).tolist()
        [0.75, 0.34]
        >>> table = model.net_survival(5, scenarios={"a": {"w": 0}, "b": {"w": 1}}, contrasts={"gap": "a - b"})
        >>> table["scenario"].tolist(), table["estimate"].round(2).tolist()
        (['a', 'b', 'gap'], [0.37, 0.3, 0.07])
        """
        return averaged(self._fitted, definitions.net_survival(times, given), **options)

    @options_of(averaged)
    @_of_any_model
    def restricted_mean(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Estimate restricted mean net survival, the years under the net survival curve.

        Parameters
        ----------
        times : float or sequence of float
            The horizons, in years since diagnosis.
        **options
            Those of `net_survival`.

        Returns
        -------
        pandas.DataFrame
            A row for each group and time, laid out as in `net_survival`.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> model.restricted_mean(5)["estimate"].round(1).tolist()
        [2.9]
        """
        return averaged(self._fitted, definitions.restricted_mean(times), **options)

    @options_of(averaged)
    @_of_any_model
    def survival_quantile(
        self, probabilities: Times, *, until: float | None = None, **options: Unpack[MeasureOptions]
    ) -> pd.DataFrame:
        """Estimate the times by which net survival has fallen to 1 − probability.

        Parameters
        ----------
        probabilities : float or sequence of float
            The shares that have died of the disease, between 0 and 1.
        until : float, optional
            A quantile that is not reached by this time is left missing, with a warning. By default it is the longest
            follow-up.
        **options
            Those of `net_survival`.

        Returns
        -------
        pandas.DataFrame
            A row for each group and `probability`, with the estimate in years.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> model.survival_quantile([0.1, 0.25])["estimate"].round(1).tolist()
        [0.3, 1.0]
        """
        return averaged(self._fitted, definitions.survival_quantile(probabilities, until), **options)

    @options_of(averaged)
    @_of_any_model
    def median_survival(self, *, until: float | None = None, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Estimate the time by which net survival has fallen to a half.

        Parameters
        ----------
        until : float, optional
            As in `survival_quantile`.
        **options
            Those of `net_survival`.

        Returns
        -------
        pandas.DataFrame
            A row for each group, with the estimate in years.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> model.median_survival(by="w")["estimate"].round(1).tolist()
        [3.2, 2.5]
        """
        return averaged(self._fitted, definitions.median_survival(until), **options)

    @options_of(averaged)
    @_of_any_model
    def cure_fraction(self, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Estimate the mean cure fraction of a cure model, the height at which net survival levels off.

        Parameters
        ----------
        **options
            Those of `net_survival`.

        Returns
        -------
        pandas.DataFrame
            A row for each group.

        Examples
        --------
        >>> time = np.append(np.random.default_rng(1).exponential(size=300), np.full(200, 10.0))
        >>> cohort = fh.Cohort(pd.DataFrame({"time": time, "dead": time < 10}), time="time", event="dead")
        >>> model = fh.fit(cohort, baseline="weibull", structure="PH", cure="mixture")
        >>> model.cure_fraction()["estimate"].round(1).tolist()
        [0.4]
        """
        return averaged(self._fitted, definitions.cure_fraction(), **options)

    @options_of(averaged)
    @_of_any_model
    def uncured_median(self, *, until: float | None = None, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Estimate the median net survival of those who are not cured, under a cure model.

        Parameters
        ----------
        until : float, optional
            As in `survival_quantile`.
        **options
            Those of `net_survival`.

        Returns
        -------
        pandas.DataFrame
            A row for each group, with the estimate in years.

        Examples
        --------
        >>> time = np.append(np.random.default_rng(1).exponential(size=300), np.full(200, 10.0))
        >>> cohort = fh.Cohort(pd.DataFrame({"time": time, "dead": time < 10}), time="time", event="dead")
        >>> model = fh.fit(cohort, baseline="weibull", structure="PH", cure="mixture")
        >>> model.uncured_median()["estimate"].round(1).tolist()
        [0.7]
        """
        return averaged(self._fitted, definitions.uncured_median(until), **options)

    @options_of(averaged)
    @_of_any_model
    def contrast(
        self,
        times: Times,
        variable: str | Sequence[str],
        value: object,
        reference: object,
        *,
        kind: str = "difference",
        **options: Unpack[MeasureOptions],
    ) -> pd.DataFrame:
        """Compare net survival with everyone's `variable` set to `value`, and with it set to `reference`.

        This is short for the last rows of `net_survival` with two scenarios and one contrast.

        Parameters
        ----------
        times : float or sequence of float
            Years since diagnosis.
        variable, value, reference
            A variable of the model and two of its values. To set several variables, give three lists.
        kind : str
            "difference" or "ratio".
        **options
            Those of `net_survival`.

        Returns
        -------
        pandas.DataFrame
            A row for each group and time.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> model.contrast(5, "w", 1, 0)["estimate"].round(2).tolist()
        [-0.07]
        """
        return averaged(self._fitted, definitions.contrast(times, variable, value, reference, kind), **options)

    @options_of(averaged)
    @_of_any_model
    def hazard_ratio(
        self,
        times: Times,
        variable: str | Sequence[str],
        value: object,
        reference: object,
        **options: Unpack[MeasureOptions],
    ) -> pd.DataFrame:
        """Estimate the excess hazard with `variable` at `value`, over that with it at `reference`.

        Where the ratio depends on other covariates, this is its geometric mean over the patients.

        Parameters
        ----------
        times : float or sequence of float
            Years since diagnosis, above 0.
        variable, value, reference
            As in `contrast`.
        **options
            Those of `net_survival`.

        Returns
        -------
        pandas.DataFrame
            A row for each group and time.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> model.hazard_ratio([1, 5], "w", 1, 0)["estimate"].round(1).tolist()
        [1.2, 1.2]
        """
        return averaged(self._fitted, definitions.hazard_ratio(times, variable, value, reference), **options)

    @options_of(averaged)
    @_of_any_model
    def marginal_hazard(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Estimate the excess hazard that goes with `net_survival`: the patients' own, weighted by their net survival.

        Parameters
        ----------
        times : float or sequence of float
            Years since diagnosis, above 0.
        **options
            Those of `net_survival`.

        Returns
        -------
        pandas.DataFrame
            A row for each group and time, in deaths per person-year.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> model.marginal_hazard([1, 5])["estimate"].round(2).tolist()
        [0.25, 0.17]
        """
        return averaged(self._fitted, definitions.marginal_hazard(times), **options)

    @options_of(averaged)
    @_of_any_model
    def all_cause_survival(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Estimate survival from all causes, the mean of each patient's expected survival times their net survival.

        Parameters
        ----------
        times : float or sequence of float
            Years since diagnosis.
        **options
            Those of `net_survival`. A life table is needed.

        Returns
        -------
        pandas.DataFrame
            A row for each group and time.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> model.all_cause_survival([1, 5])["estimate"].round(2).tolist()
        [0.73, 0.3]
        """
        return averaged(self._fitted, definitions.all_cause_survival(times), **options)

    @options_of(averaged)
    @_of_any_model
    def crude_probability(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Estimate the probabilities of having died of the disease and of other causes, where both compete.

        Parameters
        ----------
        times : float or sequence of float
            Years since diagnosis.
        **options
            Those of `net_survival`. A life table is needed.

        Returns
        -------
        pandas.DataFrame
            A row for each group, `cause` ("disease" or "other") and time.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> model.crude_probability(5)["estimate"].round(2).tolist()
        [0.62, 0.08]
        """
        return averaged(self._fitted, definitions.crude_probability(times), **options)

    @options_of(averaged)
    @_of_any_model
    def life_years_lost(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Estimate the years lost to the disease up to a horizon: the area between expected and all-cause survival.

        Parameters
        ----------
        times : float or sequence of float
            The horizons, in years since diagnosis.
        **options
            Those of `net_survival`. A life table is needed.

        Returns
        -------
        pandas.DataFrame
            A row for each group and time.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> new_patients = pd.DataFrame({"age": [60], "agec": [-10], "w": [1], "sex": [0], "year": [2012]})
        >>> model.life_years_lost(5, data=new_patients)["estimate"].round(1).tolist()
        [1.7]
        """
        return averaged(self._fitted, definitions.life_years_lost(times), **options)

    @options_of(averaged)
    @_of_any_model
    def life_expectancy(self, *, cured_after: float | None = None, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Estimate the years of life from diagnosis, with the disease and without it.

        Parameters
        ----------
        cured_after : float, optional
            Take the excess hazard to be 0 from this many years on. By default the model's goes on for life.
        **options
            Those of `net_survival`. A life table is needed, and its last year and age serve for later ones.

        Returns
        -------
        pandas.DataFrame
            Five rows for each group, by `quantity`: the life expectancy of the matched "population" and of the
            "patients", and the years "lost". "patients_extrapolated" are the years lived after the longest follow-up,
            and "lost_extrapolated" those lost to excess deaths after it. `extrapolation` states what was assumed.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> model.life_expectancy(cured_after=5)["estimate"].round().tolist()[:3]
        [18.0, 9.0, 9.0]
        """
        return averaged(self._fitted, definitions.life_expectancy(cured_after), **options)

    @options_of(averaged)
    @_of_any_model
    def avoidable_deaths(
        self, times: Times, variable: str | Sequence[str], value: object, **options: Unpack[MeasureOptions]
    ) -> pd.DataFrame:
        """Estimate how many fewer patients would have died of any cause, if they had the excess hazard of `value`.

        Everyone keeps their own expected mortality. It is the contrast in `all_cause_survival` between that scenario
        and the patients as they are, times their number.

        Parameters
        ----------
        times : float or sequence of float
            Years since diagnosis.
        variable, value
            A variable of the model and its value. To set several variables, give two lists.
        **options
            Those of `net_survival`. A life table is needed, and `standard` does not apply.

        Returns
        -------
        pandas.DataFrame
            A row for each group and time.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> model.avoidable_deaths(5, "w", 0)["estimate"].round(-1).tolist()
        [60.0]
        """
        return averaged(self._fitted, definitions.avoidable_deaths(times, variable, value), **options)

    @options_of(predict_rows)
    @_of_any_model
    def predict(
        self, new_data: Source | Cohort, times: Times | None = None, **options: Unpack[PredictOptions]
    ) -> pd.DataFrame:
        """Predict any measure for each row of a frame, with its confidence interval.

        Parameters
        ----------
        new_data : frame, Cohort or path
            The covariates. Measures that use a life table also need the columns by which the fitted cohort was joined
            to it, such as age, sex and date of diagnosis. No follow-up or status is needed.
        times : float or sequence of float, optional
            Years since diagnosis, or the probabilities of "survival_quantile". Leave it out for a measure that has no
            times, such as "life_expectancy".
        kind : str
            Net "survival", the excess "hazard", the "cumulative_hazard", or the name of any averaged measure, such as
            "life_years_lost" or "crude_probability".
        id, entry : str, optional
            Follow patients whose covariates change. `id` names the column that says whose each row is, and `entry` that
            of the time from which the row holds, by default the fitted cohort's. A patient's last row holds for ever.
        life_table : LifeTable, frame or path, optional
            The patients' own life table. By default it is the fitted cohort's, so a saved model must be given one.
        age, diagnosis, match, recode : optional
            How to find the patients in that table, as for a `Cohort`, where that differs from the fitted cohort.
        scenarios, contrasts, interval, draws, seed, level, cluster
            As in `net_survival`. A scenario cannot choose patients here, and no interval is "unconditional".
        given, until, cured_after, variable, value, reference
            The measure's own arguments, as in the method of its name.

        Returns
        -------
        pandas.DataFrame
            The measure's columns, after `row`, which holds the index of `new_data`. With `id`, the first column is that
            one, and each patient appears once.

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + w", structure="PH", baseline="weibull")
        >>> new_patients = pd.DataFrame({"age": [60, 80], "agec": [-10, 10], "w": 1, "sex": 0, "year": 2012})
        >>> model.predict(new_patients, 5)["estimate"].round(2).tolist()
        [0.42, 0.15]
        >>> model.predict(new_patients, 5, kind="life_years_lost")["estimate"].round(1).tolist()
        [1.7, 2.5]
        """
        return predict_rows(self._fitted, new_data, times, **options)
