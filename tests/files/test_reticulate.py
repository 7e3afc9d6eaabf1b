"""Data frames to and from R. One R session runs the page's code and the checks, since starting it is the cost."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import ROOT, dated_cohort, registry

import fasthaz as fh

CHECKS = """
write.csv(survival, "survival.csv")
write.csv(effects, "effects.csv")
stopifnot(is.data.frame(predicted), nrow(predicted) == 4, is.numeric(aic), sum(is.na(survival$stage)) == 2)

all_kinds <- data.frame(
  integer = c(1L, NA, -3L), logical = c(TRUE, NA, FALSE), text = c("NA", NA, "Z\\u00fcrich"), number = c(0.1, NA, Inf),
  factor = factor(c("z", NA, "a"), c("z", "unused", "a")), ordered = ordered(c("z", NA, "a"), c("z", "a")),
  date = as.Date(c("1899-12-31", NA, "9999-12-31")), span = as.difftime(c(1, NA, 2.5), units = "days"),
  time = as.POSIXct(c("2010-01-01 10:30", NA, "2011-07-03 00:00"), tz = "UTC"),
  whole = 1:3, yes = TRUE, none = NA, no_text = NA_character_
)
for (rows in list(1:3, 1, integer())) {
  sent <- all_kinds[rows, if (length(rows) == 3) TRUE else 1:8]
  rownames(sent) <- NULL
  stopifnot(isTRUE(all.equal(to_r(to_py(sent))[1:8], sent[1:8], tolerance = 0)))
}
stopifnot(identical(to_r(to_py(all_kinds))[1:12], all_kinds[1:12]))
stopifnot(to_r(to_py(all_kinds)$isna()$sum()) == colSums(is.na(all_kinds)))
midnight <- data.frame(day = as.POSIXct("2010-01-01", tz = "Europe/Helsinki"))
stopifnot(identical(to_r(to_py(midnight))$day, as.Date("2010-01-01")))
stopifnot(grepl("'a' has the class integer64", try(to_py(list2DF(list(a = structure(1, class = "integer64")))), TRUE)))

# Each kind of NA leaves its row out of a fit, as in R.
patients$count <- replace(seq_len(nrow(patients)) %% 5L, 201:210, NA)
patients$flag <- replace(patients$age > 70, 211:230, NA)
patients$sex[231:260] <- NA
fit <- function(frame, formula) {
  own <- fh$Cohort(frame, diagnosis = "diagnosed", exit = "last_seen", event = "dead")
  fh$fit(own, formula, baseline = fh$Spline(df = 4))
}
formula <- "count + flag + sex + stage"
stopifnot(all.equal(to_r(fit(to_py(patients), formula)$loglik), to_r(fit(to_py(na.omit(patients)), formula)$loglik)))
stopifnot(all.equal(to_r(fit(patients, "count")$loglik), to_r(fit(to_py(patients), "count")$loglik)))
stopifnot(identical(to_r(cohort$event), 1 * patients$dead), identical(to_r(cohort$data)$stage, patients$stage))
patients$last_seen[7] <- NA
stopifnot(grepl("data row 7", try(fit(to_py(patients), "1"), TRUE)))
"""


def test_the_page_runs_in_r_and_every_kind_of_column_comes_back(tmp_path):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(reticulate)"]).returncode:
        pytest.skip("R's reticulate is not installed")
    frame = registry(1500)
    patients = frame[["sex", "age", "stage"]].assign(diagnosed=frame["dx"], last_seen=frame["exit"])
    patients.assign(status=np.where(frame["dead"], "cancer death", "alive")).to_csv(
        tmp_path / "patients.csv", index=False
    )
    table = fh.LifeTable.us().to_frame()
    table[table["year"] >= 1995].to_csv(tmp_path / "life_table.csv", index=False)
    code = re.findall(r"(?ms)^```r\n(.*?)^```$", (ROOT / "docs" / "reticulate.md").read_text("utf-8"))
    (tmp_path / "page.R").write_text("\n".join([*code, CHECKS]), "utf-8")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(
        ["Rscript", "page.R"], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    assert "200 rows left out for missing values in stage" in done.stderr
    assert done.stderr.count("reticulate turns NA into TRUE") == 1

    frame["stage"] = pd.Categorical(frame["stage"].mask(frame.index < 200), ["II", "I", "III"])
    cohort = dated_cohort(frame, max_time=10)
    with pytest.warns(fh.FitWarning, match="left out"):
        effects = fh.fit(cohort, "I(age - 70) + sex + stage", baseline=fh.Spline(df=4)).summary()
    for name, ours in (("survival", fh.pohar_perme(cohort, [1, 5], by="stage")), ("effects", effects)):
        np.testing.assert_allclose(pd.read_csv(tmp_path / f"{name}.csv")["estimate"], ours["estimate"], rtol=1e-6)


# R's half alone, with a stand-in for reticulate that prints each column's kind and numbers.
WITHOUT_PYTHON = """
`::` <- function(package, name) function(...) list(unpack = function(columns) {
  for (column in columns) cat(column[[2]], readBin(column[[3]], "double", 2), "\\n")
})
source(commandArgs(TRUE))
invisible(to_py(list2DF(list(
  relsurv = structure(c(12656L, NA), class = "date"),
  popEpi = structure(c(1994.09, NA), year.length = "approx", class = c("yrs", "numeric")),
  chron = structure(c(1, NA), origin = c(month = 1, day = 1, year = 1980), class = c("dates", "times")),
  Hmisc = structure(c(61L, NA), label = "Age", class = c("labelled", "integer"))
))))
"""


def test_the_dates_and_years_of_r_s_survival_packages(tmp_path):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    (tmp_path / "a.R").write_text(WITHOUT_PYTHON)
    done = subprocess.run(["Rscript", tmp_path / "a.R", ROOT / "fasthaz" / "frames.R"], capture_output=True, text=True)
    since_1970 = [(pd.Timestamp(day) - pd.Timestamp("1970-01-01")).days for day in ("1994-08-26", "1980-01-02")]
    expected = [f"date {since_1970[0]} NA", "double 1994.09 NA", f"date {since_1970[1]} NA", "integer 61 NA"]
    assert [line.strip() for line in done.stdout.splitlines()] == expected, done.stderr
