"""The measures that registries publish, as methods of `Model`."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, choose
from fasthaz._measures.averaging import Averaging, quadrature
from fasthaz._measures.competing import Competing
from fasthaz._measures.hazard_ratio import hazard_ratio
from fasthaz._measures.intervals import checked_times, with_condition

if TYPE_CHECKING:
    from fasthaz._model.model import Model


class Measures:
    def _averaging(self, times: Any, options: dict[str, Any], with_correction: bool = False) -> Averaging:
        return Averaging.of(cast("Model", self), checked_times(times), options, with_correction)

    def net_survival(
        self,
        times: Any,
        *,
        by: Any = None,
        data: Any = None,
        where: Any = None,
        standard: Any = None,
        age: str | None = None,
        given: float | None = None,
        interval: str = "delta",
        draws: int = 1000,
        seed: int | None = 0,
        level: float = 0.95,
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
        """
        times, who = checked_times(times), {"by": by, "data": data, "where": where, "standard": standard, "age": age}
        average = self._averaging(times, who | {"interval": interval, "draws": draws, "seed": seed, "level": level})
        if given is None:
            return average.frame(average.from_diagnosis().of_survival(times), "survival", time=times)
        return average.frame(average.of_conditional_survival(with_condition(times, given)), "survival", time=times)

    def restricted_mean(self, times: Any, **options: Any) -> pd.DataFrame:
        """Restricted mean net survival: the years under the net survival curve, up to each time."""
        times, average = checked_times(times), self._averaging(times, options).from_diagnosis()
        nodes, weights = quadrature(times)
        return average.frame(average.of_survival(nodes, lambda curve: curve @ weights), "linear", time=times)

    def contrast(
        self, times: Any, variable: str, value: Any, reference: Any, *, kind: str = "difference", **options: Any
    ) -> pd.DataFrame:
        """Net survival with everyone's `variable` set to `value`, against the same with it set to `reference`.

        `kind` is "difference" or "ratio".
        """
        times, average, kind = (
            checked_times(times),
            self._averaging(times, options).from_diagnosis(),
            choose("kind", kind, ["difference", "ratio"]),
        )
        first, second = (
            average.of_survival(times, setting=one) for one in average.settings(variable, (value, reference))
        )
        combine: Any = np.subtract if kind == "difference" else average.uncertainty.ratio
        contrasts = {key: combine(first[key], second[key]) for key in first}
        return average.frame(contrasts, "linear" if kind == "difference" else "log", time=times)

    def hazard_ratio(self, times: Any, variable: str, value: Any, reference: Any, **options: Any) -> pd.DataFrame:
        """The excess hazard with `variable` at `value` over that at `reference`, with delta intervals.

        Where it depends on other covariates, this is its geometric mean over the patients. For one patient's, give
        their row as `data`.
        """
        times, average = checked_times(times), self._averaging(times, options)
        if not times.all() or average.uncertainty.thetas is not None or average.standard is not None:
            raise DataError("A hazard ratio takes times above 0, and neither standard= nor simulated intervals.")
        estimate, settings = average.uncertainty.estimate, average.settings(variable, (value, reference))
        ratios = average.of_patients(
            "The hazard ratio", lambda patients: hazard_ratio(estimate, patients, times, settings)
        )
        return average.frame(ratios, "log", time=times)

    def crude_probability(self, times: Any, **options: Any) -> pd.DataFrame:
        """The chance of having died, by `cause`: of the "disease", and of "other" causes. It needs a life table."""
        times, average = checked_times(times), self._averaging(times, options, with_correction=True).from_diagnosis()
        chances = average.of_competing_risks("A crude probability", times, Competing.crude_probabilities)
        return average.frame(
            chances, "failure", cause=np.repeat(["disease", "other"], len(times)), time=np.tile(times, 2)
        )

    def life_years_lost(self, times: Any, **options: Any) -> pd.DataFrame:
        """The years lost to the disease up to each horizon: the area between expected and all-cause survival."""
        times, average = checked_times(times), self._averaging(times, options, with_correction=True).from_diagnosis()
        return average.frame(
            average.of_competing_risks("Life-years lost", times, Competing.years_lost), "log", time=times
        )
