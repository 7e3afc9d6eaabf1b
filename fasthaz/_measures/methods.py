"""The measures that registries publish, as methods of `Model`."""

import functools
from collections.abc import Callable, Sequence
from typing import Concatenate, ParamSpec, Unpack

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, choose
from fasthaz._measures import cured, lifetime
from fasthaz._measures.averaging import NO_TIMES, Averaging, MeasureOptions, quadrature
from fasthaz._measures.competing import Competing
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.hazard_ratio import hazard_ratio
from fasthaz._measures.intervals import Times, with_condition
from fasthaz._measures.marginal_hazard import marginal_hazards
from fasthaz._measures.quantiles import checked_probabilities, quantiles
from fasthaz._signatures import options_of

P = ParamSpec("P")
_HALF = np.array([0.5])


def _measure(
    method: Callable[Concatenate["Measures", P], pd.DataFrame],
) -> Callable[Concatenate["Measures", P], pd.DataFrame]:
    """It takes the options of `Averaging.of`, and can be pooled if it returns an `Averaging.frame`."""

    @functools.wraps(method)
    def measured(self: "Measures", /, *arguments: P.args, **options: P.kwargs) -> pd.DataFrame:
        return self._measured(lambda one: method(one, *arguments, **options))

    return options_of(Averaging.of)(measured)


class Measures:
    _fitted: Fitted

    def _measured(self, measure: Callable[["Measures"], pd.DataFrame]) -> pd.DataFrame:
        """Where several fits answer as one, this asks each of them and pools the frames."""
        return measure(self)

    @_measure
    def net_survival(
        self, times: Times, *, given: float | None = None, **options: Unpack[MeasureOptions]
    ) -> pd.DataFrame:
        """The mean of exp(−H_E(t)) over patients. The other measures take these options too, all but `given`.

        Args:
            times: In years since diagnosis.
            by: One or more columns that form groups.
            data: The patients, if not those who were fitted: a cohort, a frame or a file. Of a cohort made with
                `period`, only those diagnosed in the period count.
            where: A subgroup, as a condition such as "age >= 70 and sex == 'Male'", or as a mask.
            standard: Standardise for age, to "ICSS1", "ICSS2" or "ICSS3", or to weights by the age at which each
                group starts: {0: 0.3, 60: 0.4, 75: 0.3}.
            age: The column of ages for that, if it is not the cohort's own.
            given: Condition on net survival to this time. Under delayed entry, those who had entered by then count.
            interval: "delta"; "simulation", from `draws` of the parameters; or "simulation-log", which draws
                log sigma, log kappa and log alpha as the papers do, and fails where those lie on a curved ridge.
            cluster: Under a random effect: "average" (the default) over its distribution, "typical" for an effect of
                0, or the label of the one cluster in which every patient is placed.
        """
        average = Averaging.of(self._fitted, times, False, **options)
        if given is None:
            return average.frame(average.from_diagnosis().of_survival(average.times), "survival")
        return average.frame(average.of_conditional_survival(with_condition(average.times, given)), "survival")

    @_measure
    def restricted_mean(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Restricted mean net survival: the years under the net survival curve, up to each time."""
        average = Averaging.of(self._fitted, times, False, **options).from_diagnosis()
        nodes, weights = quadrature(average.times)
        return average.frame(average.of_survival(nodes, lambda curve: curve @ weights), "linear")

    @_measure
    def survival_quantile(
        self, probabilities: Times, *, until: float | None = None, **options: Unpack[MeasureOptions]
    ) -> pd.DataFrame:
        """The time by which net survival has fallen to 1 − probability.

        One that is not reached by `until`, by default the longest follow-up, is missing, with a warning.
        """
        average = Averaging.of(self._fitted, NO_TIMES, False, **options).from_diagnosis()
        shares = checked_probabilities(probabilities)
        times = quantiles(average, average.of_survival, shares, until, "net survival")
        return average.frame(times, "log", probability=shares)

    @_measure
    def median_survival(self, *, until: float | None = None, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """The time by which net survival has fallen to a half. See `survival_quantile`."""
        average = Averaging.of(self._fitted, NO_TIMES, False, **options).from_diagnosis()
        return average.frame(quantiles(average, average.of_survival, _HALF, until, "net survival"), "log")

    @_measure
    def cure_fraction(self, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """The mean of π under a cure model: the height at which net survival levels off."""
        average = Averaging.of(self._fitted, NO_TIMES, False, **options).from_diagnosis()
        return average.frame(cured.reported(average, cured.cure_fractions(average, "cure_fraction")), "survival")

    @_measure
    def uncured_median(self, *, until: float | None = None, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """The median net survival of those who are not cured, under a cure model. See `survival_quantile`."""
        average = Averaging.of(self._fitted, NO_TIMES, False, **options).from_diagnosis()
        curves = functools.partial(cured.survival_of_uncured, average, cured.cure_fractions(average, "uncured_median"))
        return average.frame(quantiles(average, curves, _HALF, until, "the survival of the uncured"), "log")

    @_measure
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
        """Net survival with everyone's `variable` set to `value`, against the same with it set to `reference`.

        To set several variables, give three lists. `kind` is "difference" or "ratio".
        """
        average = Averaging.of(self._fitted, times, False, **options).from_diagnosis()
        is_ratio = choose("kind", kind, ["difference", "ratio"]) == "ratio"
        settings = average.settings(variable, (value, reference))
        first, second = (average.of_survival(average.times, setting=one) for one in settings)
        if is_ratio:
            return average.frame({key: average.uncertainty.ratio(first[key], second[key]) for key in first}, "log")
        return average.frame({key: first[key] - second[key] for key in first}, "linear")

    @_measure
    def hazard_ratio(
        self,
        times: Times,
        variable: str | Sequence[str],
        value: object,
        reference: object,
        **options: Unpack[MeasureOptions],
    ) -> pd.DataFrame:
        """The excess hazard with `variable` at `value` over that at `reference`, with delta intervals.

        Where it depends on other covariates, this is its geometric mean over the patients. For one patient's, give
        their row as `data`.
        """
        average = Averaging.of(self._fitted, times, False, **options)
        if not average.times.all() or average.uncertainty.thetas is not None or average.standard is not None:
            raise DataError("A hazard ratio takes times above 0, and neither standard= nor simulated intervals.")
        about = average.uncertainty.estimate, average.times, average.settings(variable, (value, reference))
        return average.frame(average.of_patients("The hazard ratio", lambda those: hazard_ratio(those, *about)), "log")

    @_measure
    def marginal_hazard(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """The excess hazard that goes with `net_survival`: the patients' own, each weighted by their net survival."""
        average = Averaging.of(self._fitted, times, False, **options).from_diagnosis()
        return average.frame(marginal_hazards(average), "log")

    @_measure
    def all_cause_survival(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """The mean of each patient's expected survival times their net survival. It needs a life table."""
        average = Averaging.of(self._fitted, times, True, **options).from_diagnosis()
        if not average.uncertainty.estimate.relative:
            return average.frame(average.of_survival(average.times), "survival")
        return average.frame(average.of_competing_risks("All-cause survival", Competing.survival), "survival")

    @_measure
    def crude_probability(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """The chance of having died, by `cause`: of the "disease", and of "other" causes. It needs a life table."""
        average = Averaging.of(self._fitted, times, True, **options).from_diagnosis()
        chances = average.of_competing_risks("A crude probability", Competing.crude_probabilities)
        causes = np.repeat(["disease", "other"], len(average.times))
        return average.frame(chances, "failure", cause=causes, time=np.tile(average.times, 2))

    @_measure
    def life_years_lost(self, times: Times, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """The years lost to the disease up to each horizon: the area between expected and all-cause survival."""
        average = Averaging.of(self._fitted, times, True, **options).from_diagnosis()
        return average.frame(average.of_competing_risks("Life-years lost", Competing.years_lost), "log")

    @_measure
    def life_expectancy(self, *, cured_after: float | None = None, **options: Unpack[MeasureOptions]) -> pd.DataFrame:
        """Years of life from diagnosis, by `quantity`: of the matched "population", of the "patients", and "lost".

        Past follow-up the model's excess hazard goes on, or is 0 from `cured_after` years. The life table's last year
        and age serve for later ones. "patients_extrapolated" are the years lived after the longest follow-up, and
        "lost_extrapolated" those lost to excess deaths after it.
        """
        average = Averaging.of(self._fitted, NO_TIMES, True, **options).from_diagnosis()
        return lifetime.life_expectancy(average, cured_after)

    @_measure
    def avoidable_deaths(
        self, times: Times, variable: str | Sequence[str], value: object, **options: Unpack[MeasureOptions]
    ) -> pd.DataFrame:
        """How many fewer patients would have died of any cause by each time, with the excess hazard of `value`.

        Everyone keeps their own expected mortality. To set several variables, give two lists.
        """
        average = Averaging.of(self._fitted, times, True, **options).from_diagnosis()
        if average.standard is not None:
            raise DataError("Avoidable deaths are a count among these patients, so they take no standard=.")
        best, own = (
            average.of_competing_risks("A count of avoidable deaths", Competing.survivors, setting)
            for setting in (*average.settings(variable, (value,)), None)
        )
        return average.frame({key: best[key] - own[key] for key in own}, "linear")
