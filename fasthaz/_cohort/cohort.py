"""`Cohort`: the one place where input is checked."""

import html
import operator
from collections.abc import Mapping

import numpy as np
import pandas as pd

from fasthaz._cohort.dates import Period
from fasthaz._cohort.episodes import follow_up_in_rows
from fasthaz._cohort.follow_up import UNITS_A_YEAR, follow_up
from fasthaz._cohort.options import Options, Recoding
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.records import Records
from fasthaz._cohort.registry_files import with_declared_units
from fasthaz._cohort.resolution import checked_resolution
from fasthaz._cohort.status import Codes
from fasthaz._errors import DataError, choose, positive_number
from fasthaz._files.cells import Changes
from fasthaz._files.files import Source, as_parts
from fasthaz._life_tables.table import TableSource, as_life_table
from fasthaz._parts import Array


def _require_coherent(given: set[str]) -> None:
    ages, dated = {"age", "birth"}, [option for option in ("exit", "birth", "period") if option in given]
    rules = [
        ("event" not in given, "Name the column that says who died, with event=."),
        (("time" in given) == ("exit" in given), "Give the follow-up either as time=, or as diagnosis= and exit=."),
        ("completed" in given and "time" not in given, "time_is='completed' is for time=. Dates need no such help."),
        (ages <= given, "Give either age= or birth=, not both."),
        ("life_table" in given and bool(given & {"rate", "cumhaz"}), "Give either life_table= or rate=, not both."),
        ("life_table" in given and not given & ages, "life_table= needs the age at diagnosis: give age= or birth=."),
        ("cumhaz" in given and "rate" not in given, "cumhaz= needs rate=, the population rate at exit."),
        (bool(given & {"match", "recode"}) and "life_table" not in given, "match= and recode= need life_table=."),
        *(("diagnosis" not in given, f"{name}= needs the date of diagnosis: give diagnosis=.") for name in dated),
    ]
    for broken, remedy in rules:
        if broken:
            raise DataError(remedy)


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


class Cohort:
    """Patients, their follow-up, and the death rates of the general population. Print it to see what was done.

    With neither `rate` nor `life_table`, analyses are of overall survival. Results are in years.

    Args:
        data: A pandas or Dask DataFrame, or the path of any file that `fasthaz.read` takes.
        event: The column that says who died: 0/1, Alive/Dead, or any codes along with `dead`.
        dead: The codes or labels that mean death.
        time: The column of follow-up times. Or give `diagnosis` and `exit`.
        time_unit: Of `time` and `entry`: "years" (the default), "months" or "days".
        time_is: "exact", or "completed" if they were rounded down to whole units, to add half of one. The
            survival months of a SEER*Stat or NAACCR file are known to be completed months.
        resolution: The unit to which times of death were rounded: "day", "week", "month", "quarter", "year", a
            number of years, or a column of such numbers. A model then takes each death to lie anywhere within half
            a unit of its recorded time.
        diagnosis, exit, birth: Columns of dates or decimal years.
        date_format: "dmy" or "mdy", a pattern such as "%d/%m/%y", or the program whose day counts the dates are.
        entry: The column of delayed entry, as times since diagnosis or as dates.
        id: The column that says whose each row is, where a patient has several. `entry` is then each row's start.
        weights: The column of frequency weights.
        rate: The column of population rates at exit, in deaths per person-year. It may be blank for the censored.
        cumhaz: The column of their integrals over follow-up, which corrections need.
        life_table: A `LifeTable` from which to compute both.
        age: The column of ages at diagnosis, in years or in groups such as 75-79.
        age_is: "exact", or "completed" to add half a year.
        match: For strata of the life table, the patients' column where its name differs: {"sex": "gender"}.
        recode: For strata, the table's value for each of the patients': {"sex": {0: "female", 1: "male"}}.
        max_time: Censor everyone this many years after diagnosis.
        period: Keep only the follow-up in this calendar window: (2010, 2014), or its first and last dates.
        zero_time: A death at time zero gets "half" a day (half a month if time is in months), or "drop" leaves it out.
        missing: "refuse" rows that lack their follow-up, status, age or life table stratum, or "drop" them.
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
        zero_time: str = "half",
        missing: str = "refuse",
    ) -> None:
        named = {"event": event, "time": time, "diagnosis": diagnosis, "exit": exit, "entry": entry}
        named |= {"id": id, "weights": weights, "rate": rate, "cumhaz": cumhaz, "age": age, "birth": birth}
        columns = {option: name for option, name in named.items() if name is not None}
        time_is = None if time_is is None else choose("time_is", time_is, ["exact", "completed"])
        others = {"life_table": life_table, "match": match, "recode": recode, "period": period}
        others["completed"] = time_is if time_is == "completed" else None
        _require_coherent({*columns, *(option for option, value in others.items() if value is not None)})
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
        )
        from_file = Changes()
        frames = as_parts(data, from_file, [name for name in columns.values() if isinstance(name, str)], id)
        if frames.local:
            options = with_declared_units(frames.whole(""), options, time_is is not None)
        elif id is not None:
            raise DataError("id= does not work on a Dask frame, whose partitions may split a patient. Call .compute().")
        read = frames.derive(follow_up if id is None else follow_up_in_rows, options)
        findings = read.total(operator.itemgetter(1))
        findings.changes.update(from_file)
        self._records = Records(read.derive(operator.itemgetter(0)), options, findings)

    @property
    def data(self) -> pd.DataFrame:
        """The rows that were kept, in the order of the arrays below. With `id`, that is by patient and time."""
        return self._records.patients.frame.copy(deep=False)

    @property
    def time(self) -> Array:
        """Years from diagnosis to exit."""
        return _read_only(self._records.patients.time)

    @property
    def event(self) -> Array:
        """1 for a death, 0 for a censoring."""
        return _read_only(self._records.patients.event)

    @property
    def entry(self) -> Array:
        """Years from diagnosis to entry."""
        return _read_only(self._records.patients.start)

    @property
    def weights(self) -> Array:
        """Frequency weights."""
        return _read_only(self._records.patients.frequency)

    @property
    def rate(self) -> Array | None:
        """The population's deaths per person-year at exit. NaN for the censored whose rate was not given."""
        rate, unrated = self._records.patients.rate, self._records.patients.unrated
        return None if rate is None else _read_only(rate if unrated is None else np.where(unrated, np.nan, rate))

    @property
    def cumhaz(self) -> Array | None:
        """The population hazard, integrated from entry to exit."""
        cumhaz = self._records.patients.cumhaz
        return None if cumhaz is None else _read_only(cumhaz)

    def __len__(self) -> int:
        return self._records.rows

    def __repr__(self) -> str:
        lines = [f"Cohort for {'excess mortality' if self._records.is_relative else 'overall survival'}"]
        lines += [f"  {name:<16}{value}" for name, value in (self._records.counts() | self._records.ranges).items()]
        lines += [f"  {note}" for note in self._records.notes()]
        return "\n".join([*lines, *(f"  Warning: {doubt}" for doubt in self._records.doubts)])

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in (*self._records.notes(), *self._records.doubts))
        return f"{pd.DataFrame([self._records.counts() | self._records.ranges]).to_html(index=False)}<ul>{notes}</ul>"


def require_cohort(cohort: object) -> Cohort:
    if not isinstance(cohort, Cohort):
        remedy = "Make one with fasthaz.Cohort(data, time=..., event=...)."
        if hasattr(cohort, "cohorts"):
            remedy = "Imputations have methods of their own, as imputed.fit(), and imputed.pool() runs any analysis."
        raise DataError(f"Expected a Cohort, not a {type(cohort).__name__}. {remedy}")
    return cohort


def records_of(cohort: Cohort) -> Records:
    return require_cohort(cohort)._records


def subset(cohort: Cohort, patients: Patients) -> Cohort:
    some = Cohort.__new__(Cohort)
    some._records = records_of(cohort).subset(patients)
    return some
