"""`Cohort`: the one place where input is checked."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pandas as pd

from fasthaz._cohort.conditions import Condition
from fasthaz._cohort.dates import FIRST_YEAR, LAST_YEAR, Period
from fasthaz._cohort.description import describe_patients
from fasthaz._cohort.episodes import follow_up_in_rows
from fasthaz._cohort.exclusions import select_rows
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.follow_up import UNITS_A_YEAR, follow_up
from fasthaz._cohort.groups import By, group_names
from fasthaz._cohort.hybrid import Registration
from fasthaz._cohort.impossible import require_few_impossible
from fasthaz._cohort.options import Options, Recoding
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.records import Records
from fasthaz._cohort.registry_files import with_registry_units
from fasthaz._cohort.resolution import checked_resolution
from fasthaz._cohort.status import Codes
from fasthaz._errors import DataError, choose, positive_number, true_or_false, whole_number
from fasthaz._files.columns import as_list
from fasthaz._files.files import Source, as_parts
from fasthaz._files.value_labels import LEVEL_ORDERS, in_code_order
from fasthaz._life_tables.table import TableSource, as_life_table
from fasthaz._parts import Array, Parts

_EVERYONE_DIED = "(everyone died)"  # The column of statuses that dead="all" adds.


def _require_coherent(given: set[str], time_is: str | None, approach: str | None) -> None:
    """Refuse a set of arguments that lacks one that it needs, or has two that contradict each other."""
    if "event" not in given:
        raise DataError("Name the column that says who died, with event=. If every patient died, give dead='all'.")
    if ("time" in given) == ("exit" in given):
        raise DataError("Give the follow-up either as time=, or as diagnosis= and exit=.")
    if time_is == "completed" and "time" not in given:
        raise DataError("time_is='completed' is for time=. Dates need no such help.")
    if {"age", "birth"} <= given:
        raise DataError("Give either age= or birth=, not both.")
    if "life_table" in given and given & {"rate", "cumhaz"}:
        raise DataError("Give either life_table= or rate=, not both.")
    if "life_table" in given and not given & {"age", "birth"}:
        raise DataError("life_table= needs the age at diagnosis: give age= or birth=.")
    if "cumhaz" in given and "rate" not in given:
        raise DataError("cumhaz= needs rate=, the population rate at exit.")
    if given & {"match", "recode"} and "life_table" not in given:
        raise DataError("match= and recode= need life_table=.")
    if "approach" in given and "period" not in given:
        raise DataError("A period or hybrid analysis needs its calendar window: give period=.")
    if "registered_to" in given and approach != "hybrid":
        raise DataError("registered_to= is only for a hybrid analysis.")
    for option in ("exit", "birth", "period"):
        if option in given and "diagnosis" not in given:
            raise DataError(f"{option}= needs the date of diagnosis: give diagnosis=.")


def _read_records(frames: Parts[pd.DataFrame], options: Options, is_hybrid: bool, earlier: Findings) -> Records:
    """Read the follow-up in every partition. `earlier` is what was found in the file and by `subset=`."""
    read = follow_up_in_rows if "id" in options.columns else follow_up
    if is_hybrid:
        everyone = frames.derive(read, replace(options, period=None)).derive(itemgetter(0))
        registration = Registration.of(everyone)
        is_year_given = options.registered_to is not None
        options = replace(options, registered_to=options.registered_to or registration.last_year)
        earlier = earlier + Findings(doubts=registration.doubts(options, is_year_given))
    results = frames.derive(read, options)
    findings = results.total(itemgetter(1))
    require_few_impossible(findings.impossible, findings.rows_read)
    return Records(results.derive(itemgetter(0)), options, earlier + findings)


def _with_everyone_dead(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**{_EVERYONE_DIED: 1})


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


class Cohort:
    """A cohort holds patients, their follow-up, and the death rates of the general population.

    All input is checked here, once. Print the cohort to see what was done to its rows. With neither `rate` nor
    `life_table`, analyses are of overall survival. Results are in years.

    Parameters
    ----------
    data : DataFrame or path
        A pandas, Polars or Dask frame, an Arrow table, or any file that `fasthaz.read` takes.
    event : str
        The column that says who died: 0/1, Alive/Dead, or any codes along with `dead`.
    dead : code or list of codes, optional
        The codes or labels that mean death. For a file of deaths alone, give "all" and no `event`.
    time : str, optional
        The column of follow-up times. Or give `diagnosis` and `exit`.
    time_unit : {"years", "months", "days"}, optional
        The unit of `time` and `entry`. The default is years.
    time_is : {"exact", "completed"}, optional
        "completed" says that times were rounded down to whole units, and adds half of one. It is the default for the
        survival months of a SEER*Stat or NAACCR export.
    resolution : str or float, optional
        The unit to which times of death were rounded: "day", "week", "month", "quarter", "year", a number of years,
        or a column of such numbers. A model then takes each death to lie within half a unit of its recorded time.
    diagnosis, exit : str, optional
        The columns of dates, or of decimal years, of diagnosis and of death or last contact.
    date_format : str, optional
        "dmy", "mdy", a pattern such as "%d/%m/%y", or the program whose counts of days the dates are: "excel",
        "stata", "sas", "spss", "r" or "unix".
    entry : str, optional
        The column of delayed entry, as times since diagnosis or as dates.
    id : str, optional
        The column that says whose each row is, where a patient has several. `entry` is then each row's start.
    weights : str, optional
        The column of frequency weights.
    rate : str, optional
        The column of population rates at exit, in deaths per person-year. It may be blank for the censored.
    cumhaz : str, optional
        The column of those rates' integrals over follow-up, which corrections need.
    life_table : LifeTable, DataFrame or path, optional
        A life table from which to compute both `rate` and `cumhaz`.
    age : str, optional
        The column of ages at diagnosis, in years or in groups such as 75-79.
    birth : str, optional
        The column of dates of birth, in place of `age`.
    age_is : {"exact", "completed"}
        "completed" adds half a year to each age.
    match : dict, optional
        For strata of the life table, the patients' column where its name differs: ``{"sex": "gender"}``.
    recode : dict, optional
        For strata, the table's value for each of the patients': ``{"sex": {0: "female", 1: "male"}}``.
    max_time : float, optional
        Censor everyone this many years after diagnosis.
    period : pair, optional
        Keep only the follow-up in this calendar window: ``(2010, 2014)``, or its first and last dates.
    approach : {"period", "hybrid"}, optional
        How `period` is used. A hybrid analysis is for follow-up that runs later than registration: it also follows
        the most recently diagnosed patients from their diagnosis.
    registered_to : int, optional
        The last year of registration, for a hybrid analysis. The default is the year of the latest diagnosis.
    subset : str or mask, optional
        Keep only the rows that meet this condition, as in "age >= 15 and behaviour == 3".
    zero_time : {"half", "drop"}
        A death at time zero gets half a day (half a month if time is in months), or is left out.
    missing : {"refuse", "drop"}
        What to do with rows that lack their follow-up, status, age or stratum of the life table.
    impossible : {"refuse", "drop"}
        What to do with rows that cannot be right, such as an exit before the diagnosis, or whose stratum is not in
        the life table.
    level_order : {"labels", "codes"}
        Whether labelled codes, as Stata and SPSS have them, are ordered by their labels or by their codes. The first
        level is a model's reference.

    Examples
    --------
    >>> patients = pd.DataFrame({"months": [6, 18, 30, 48], "status": ["Dead", "Alive", "Dead", "Alive"]})
    >>> fh.Cohort(patients, time="months", time_unit="months", event="status", max_time=3)
    Cohort for overall survival
      Rows read       4
      Patients        4
      Deaths          2
      Person-years    7.5
      Read as death: 'Dead' (2)
      Read as censoring: 'Alive' (2)
      1 row censored at max_time
    """

    __module__ = "fasthaz"

    def __init__(
        self,
        data: Source,
        *,
        event: str | None = None,
        dead: Codes | None = None,
        time: str | None = None,
        time_unit: str | None = None,
        time_is: str | None = None,
        resolution: str | float | None = None,
        diagnosis: str | None = None,
        exit: str | None = None,
        date_format: str | None = None,
        entry: str | None = None,
        id: str | None = None,
        weights: str | None = None,
        rate: str | None = None,
        cumhaz: str | None = None,
        life_table: TableSource | None = None,
        age: str | None = None,
        birth: str | None = None,
        age_is: str = "exact",
        match: Mapping[str, str] | None = None,
        recode: Mapping[str, Recoding] | None = None,
        max_time: float | None = None,
        period: Period | None = None,
        approach: str | None = None,
        registered_to: int | None = None,
        subset: Condition | None = None,
        zero_time: str = "half",
        missing: str = "refuse",
        impossible: str = "refuse",
        level_order: str = "labels",
    ) -> None:
        everyone_died = event is None and isinstance(dead, str | list) and as_list(dead) == ["all"]
        if everyone_died:
            event = _EVERYONE_DIED
            dead = None
        named = {"event": event, "time": time, "diagnosis": diagnosis, "exit": exit, "entry": entry}
        named |= {"id": id, "weights": weights, "rate": rate, "cumhaz": cumhaz, "age": age, "birth": birth}
        columns = {option: name for option, name in named.items() if name is not None}
        time_is = None if time_is is None else choose("time_is", time_is, ["exact", "completed"])
        approach = None if approach is None else choose("approach", approach, ["period", "hybrid"])
        level_order = choose("level_order", level_order, LEVEL_ORDERS)
        others: dict[str, object] = {"life_table": life_table, "match": match, "recode": recode, "period": period}
        others |= {"approach": approach, "registered_to": registered_to}
        given = {*columns, *(option for option, value in others.items() if value is not None)}
        _require_coherent(given, time_is, approach)
        if registered_to is not None:
            registered_to = whole_number("registered_to", registered_to, FIRST_YEAR, LAST_YEAR)
        options = Options(
            columns=columns,
            dead=dead,
            time_unit=None if time_unit is None else choose("time_unit", time_unit, list(UNITS_A_YEAR)),
            time_is=time_is or "exact",
            date_format=date_format,
            age_is=choose("age_is", age_is, ["exact", "completed"]),
            life_table=None if life_table is None else as_life_table(life_table, diagnosis is not None),
            match=dict(match or {}),
            recode=dict(recode or {}),
            max_time=None if max_time is None else positive_number("max_time", max_time),
            period=period,
            zero_time=choose("zero_time", zero_time, ["half", "drop"]),
            missing=choose("missing", missing, ["refuse", "drop"]),
            resolution=None if resolution is None else checked_resolution(resolution),
            impossible=choose("impossible", impossible, ["refuse", "drop"]),
            registered_to=registered_to,
        )

        findings = Findings()
        frames = as_parts(data, findings.changes, [name for name in columns.values() if isinstance(name, str)], id)
        if id is not None and not frames.local:
            raise DataError("id= does not work on a Dask frame, whose partitions may split a patient. Call .compute().")
        if subset is not None:
            frames = select_rows(frames, subset, id, findings)
        if level_order == "codes":
            frames = frames.derive(in_code_order)
        if everyone_died:
            frames = frames.derive(_with_everyone_dead)
        options = with_registry_units(frames, options, time_is is not None, findings)
        self._records = _read_records(frames, options, approach == "hybrid", findings)

    @property
    def data(self) -> pd.DataFrame:
        """The rows that were kept, in the order of the arrays below. With `id`, that is by patient and time."""
        return self._records.patients.frame.copy(deep=False)

    @property
    def time(self) -> Array:
        """The years from diagnosis to exit."""
        return _read_only(self._records.patients.time)

    @property
    def event(self) -> Array:
        """The status: 1 for a death, and 0 for a censoring."""
        return _read_only(self._records.patients.event)

    @property
    def entry(self) -> Array:
        """The years from diagnosis to entry."""
        return _read_only(self._records.patients.start)

    @property
    def weights(self) -> Array:
        """The frequency weights."""
        return _read_only(self._records.patients.frequency)

    @property
    def rate(self) -> Array | None:
        """The population's deaths per person-year at exit. It is NaN for the censored whose rate was not given."""
        patients = self._records.patients
        if patients.rate is None:
            return None
        return _read_only(
            patients.rate if patients.unrated is None else np.where(patients.unrated, np.nan, patients.rate)
        )

    @property
    def cumhaz(self) -> Array | None:
        """The population hazard, integrated from entry to exit."""
        cumhaz = self._records.patients.cumhaz
        return None if cumhaz is None else _read_only(cumhaz)

    def describe(self, variables: str | Sequence[str] = (), *, by: By = None, tidy: bool = False) -> pd.DataFrame:
        """Tabulate the patients, as the first table of a paper does.

        The table starts with the numbers of patients, deaths and person-years. A factor then gets the count and the
        percentage of each level, and a number gets its mean, standard deviation and quartiles. A column of up to ten
        whole numbers is taken for a factor. Percentages are of all the patients in the group, with missing values as
        a level. Small counts are not hidden.

        Parameters
        ----------
        variables : str or list of str
            The columns to describe. A patient with several rows is described by the first.
        by : str or list of str, optional
            The columns that form groups. A last group, "All", holds every patient.
        tidy : bool
            Give unrounded numbers, one to a row, in place of formatted text.

        Returns
        -------
        pandas.DataFrame
            A column of text for each group, indexed by `variable` and `level`. With `tidy`, the columns are those of
            `by`, and then `variable`, `level`, `statistic` and `value`.

        Examples
        --------
        >>> patients = pd.DataFrame({"years": [1, 2, 3, 4], "died": [1, 0, 1, 1], "sex": ["F", "F", "M", "M"]})
        >>> cohort = fh.Cohort(patients.assign(age=[60.5, 70.5, 65.0, 80.0]), time="years", event="died")
        >>> table = cohort.describe(["age"], by="sex")
        >>> table.loc[("age", "Mean (SD)")].to_dict()
        {'F': '65.5 (7.1)', 'M': '72.5 (10.6)', 'All': '69.0 (8.4)'}
        """
        patients = self._records.parts.whole("Describing a cohort")
        return describe_patients(patients, group_names(variables), group_names(by), true_or_false("tidy", tidy))

    def __len__(self) -> int:
        return self._records.rows

    def __repr__(self) -> str:
        records = self._records
        lines = [f"Cohort for {'excess mortality' if records.is_relative else 'overall survival'}"]
        lines += [f"  {title:<16}{value}" for title, value in (records.counts() | records.ranges).items()]
        lines += [f"  {note}" for note in records.notes()]
        lines += [f"  Warning: {doubt}" for doubt in records.doubts]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        records = self._records
        counts = pd.DataFrame([records.counts() | records.ranges]).to_html(index=False)
        notes = [*records.notes(), *(f"Warning: {doubt}" for doubt in records.doubts)]
        items = "".join(f"<li>{html.escape(note)}</li>" for note in notes)
        return f"{counts}<ul>{items}</ul>"


def require_cohort(cohort: object) -> Cohort:
    """Refuse anything but a cohort, with advice on how to get one."""
    if not isinstance(cohort, Cohort):
        remedy = "Make one with fasthaz.Cohort(data, time=..., event=...)."
        if hasattr(cohort, "cohorts"):
            remedy = "Imputations have methods of their own, as imputed.fit(), and imputed.pool() runs any analysis."
        raise DataError(f"Expected a Cohort, not a {type(cohort).__name__}. {remedy}")
    return cohort


def records_of(cohort: Cohort) -> Records:
    """Return what a cohort holds, for the rest of fasthaz."""
    return require_cohort(cohort)._records


def subset(cohort: Cohort, patients: Patients) -> Cohort:
    """Make a cohort of some of another's patients, without checking them again."""
    smaller = Cohort.__new__(Cohort)
    smaller._records = records_of(cohort).subset(patients)
    return smaller
