"""Mutate dates and their formats, and declare a cohort of them. Only `DataError` may come out.

python bench/fuzz_dates.py [seconds] [seed]
"""

import datetime
import random
import sys
import time
import traceback
import warnings

import numpy as np
import pandas as pd

import fasthaz as fh

SPELLINGS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%Y%m%d",
    "%d%b%Y",
    "%A, %B %d %Y",
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y.%m",
    "%Y",
]
FORMATS = [None] * 12 + ["dmy", "mdy", "ymd", "excel", "stata", "spss", "r", "unix", "%d/%m/%y", *SPELLINGS]
PIECES = [
    *"0123456789-/.,:+ %eTZ\0\n²٣１½−\ud800",
    "9" * 12,
    "9" * 5000,
    "1e999",
    "nan",
    "inf",
    "feb",
    "%z",
    "%G",
    "%c",
]
CELLS = [None, np.nan, np.inf, -1, 0, 1e300, 10**30, True, b"2001", pd.NaT, pd.NA, datetime.time(1), datetime.date.max]


def mutated(text: str, rng: random.Random) -> str:
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0, len(text))
        text = text[:at] + rng.choice(["", rng.choice(PIECES), text[at:]]) + text[at + rng.randint(0, 2) :]
    return text


def column(rng: random.Random, year: int, spelling: str, size: int) -> pd.Series:
    days = [datetime.datetime(year, 1, 1) + datetime.timedelta(rng.randrange(900)) for _ in range(size)]
    kind = rng.randrange(8)
    if kind == 0:
        ticks = np.array([rng.choice([1, -1]) * rng.getrandbits(rng.randint(1, 62)) for _ in days], np.int64)
        return pd.Series(ticks.view(rng.choice(["M8[s]", "M8[ns]", "m8[s]", "i8", "f8"])))
    if kind == 1:
        return pd.Series(days).dt.tz_localize(rng.choice([None, "UTC"]))
    cells: list[object] = [day.strftime(spelling) if kind > 2 else year + rng.random() for day in days]
    for k in range(size):
        if rng.random() < 0.15:
            cells[k] = rng.choice(CELLS) if rng.random() < 0.3 else mutated(str(cells[k]), rng)
    cells_as_given = pd.Series(cells, dtype=object)
    return cells_as_given.infer_objects() if kind == 2 and str not in map(type, cells) else cells_as_given


def attempt(rng: random.Random) -> None:
    spelling, size, date_format = rng.choice(SPELLINGS), rng.randint(1, 4), rng.choice(FORMATS)
    years = {"birth": 1930, "diagnosis": 1990, "entry": 1992, "exit": 1995}
    used = {name: year for name, year in years.items() if name in ("diagnosis", "exit") or rng.random() < 0.2}
    frame = pd.DataFrame({name: column(rng, year, spelling, size) for name, year in used.items()}).assign(dead=1)
    if rng.random() < 0.2:
        frame.attrs["date_periods"] = {rng.choice(list(used)): rng.choice(["week", "month", "quarter", "year"])}
    date_format = mutated(date_format, rng) if date_format and rng.random() < 0.2 else date_format
    period = (mutated("1991-01-01", rng), 1996) if rng.random() < 0.1 else None
    repr(fh.Cohort(frame, event="dead", date_format=date_format, period=period, **{name: name for name in used}))


def main(seconds: float = 600, seed: float = 0) -> int:
    warnings.simplefilter("ignore", fh.FitWarning)
    end, tried, refused, faults = time.monotonic() + seconds, 0, 0, set()
    while time.monotonic() < end:
        tried += 1
        try:
            attempt(random.Random(f"{seed:g} {tried}"))
        except fh.DataError:
            refused += 1
        except Exception as error:
            places = [place for place in traceback.extract_tb(error.__traceback__) if "fasthaz" in place.filename]
            fault = (type(error).__name__, *((place.name, place.lineno) for place in places[-1:]))
            if fault not in faults:
                faults.add(fault)
                print(f"Attempt {tried}: {fault} {ascii(error)[:200]}", flush=True)
    print(f"{tried:,} attempts, {refused:,} refused, {len(faults)} kinds of fault")
    return len(faults)


if __name__ == "__main__":
    sys.exit(main(*map(float, sys.argv[1:])))
