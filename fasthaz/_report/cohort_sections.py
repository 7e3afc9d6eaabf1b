"""The report's sections on the patients, and its glossary."""

import pandas as pd

from fasthaz._cohort.cohort import records_of
from fasthaz._errors import counted
from fasthaz._imputation.imputed import Imputed, description
from fasthaz._notes import Note
from fasthaz._report.analysis import Analysis
from fasthaz._report.disclosure import Disclosure
from fasthaz._report.results import Table
from fasthaz._report.section import Section

_TERMS = [
    "Hazard: the rate of death at a given time since diagnosis, among the patients who are still alive.",
    "CI, or limits: a confidence interval, which is the range of values that the data support.",
    "Baseline: the shape of the hazard over time, before the covariates change it.",
    "Reference level: the level of a factor with which its other levels are compared. In a term's name, "
    "stage[T.III] means stage III against the reference level.",
    "PH, proportional hazards: covariates multiply the hazard. In a non-PH model their effects change with time.",
    "AH, accelerated hazards: covariates speed up or slow down the course of the hazard.",
    "AFT, accelerated failure time: covariates stretch or shrink the time to death.",
    "GH, general hazard, and HH, hybrid hazards: covariates both multiply the hazard and change its speed.",
    "AIC and BIC: information criteria, which weigh a model's fit against its size. Lower is better.",
    "df: degrees of freedom. A smooth model has effective ones (edf), which allow for its penalties.",
]
_TERMS_OF_NET_SURVIVAL = [
    "Excess hazard: the patients' hazard above that of the general population, as the life table gives it.",
    "Pohar-Perme: the standard estimator of net survival that needs no model.",
    "RE_w: the share of the variation in the order of deaths from the disease that a model explains.",
]
_TERMS_OF_OVERALL_SURVIVAL = [
    "Kaplan-Meier: the standard estimator of overall survival that needs no model.",
    "RE: the share of the variation in the order of deaths that a model explains.",
]


def glossary_section(is_relative: bool) -> Section:
    """Explain the report's terms and abbreviations."""
    own = _TERMS_OF_NET_SURVIVAL if is_relative else _TERMS_OF_OVERALL_SURVIVAL
    return Section("Terms", items=[_TERMS[0], *own, *_TERMS[1:]])


def cohort_section(analysis: Analysis) -> Section:
    """Count the patients, and say what was done to their rows."""
    disclosure, records = analysis.disclosure, records_of(analysis.cohort)
    section = Section("Cohort", items=[f"{message}." for message in disclosure.messages(records.notes())])
    if records.options.life_table is not None:
        section.items.append(str(records.options.life_table))
    if disclosure.is_active:
        section.text.append(
            f"Counts of fewer than {disclosure.min_count} patients are withheld, and so are the totals that would "
            "reveal them. Estimates that use no model are shown only at times with enough patients at risk, and "
            "enough deaths since the time before."
        )
    counts = pd.DataFrame(disclosure.cohort_counts().items(), columns=["count", "value"])
    section.tables.append(Table("cohort", "", counts))
    return section


def _without_share(note: str, disclosure: Disclosure) -> str:
    """Drop the percentage of missing values, which would give a withheld count away."""
    if disclosure.is_active and isinstance(note, Note) and note.code == "missing_values":
        return Note(note.code, "{variable} is missing for {patients}", **note.values)
    return note


def imputation_section(imputed: Imputed, disclosure: Disclosure) -> Section:
    """Say how the missing values were imputed, and compare them with the observed ones."""
    lines = [_without_share(note, disclosure) for note in description(imputed)]
    section = Section("Missing values", items=disclosure.messages(lines))
    section.text = [
        "Missing values were drawn from each patient's outcome and other covariates, and the results pooled by Rubin's "
        "rules. That assumes that among patients with the same outcome and known covariates, those who lack a value "
        "are like those who have one, but for any odds given below. The data cannot show whether that is so."
    ]
    counts = imputed.missingness().query("by == 'everyone'").set_index("variable")
    shares = imputed.shares()
    missing = shares["variable"].map(counts["missing"])
    observed = (shares["observed"] * (shares["variable"].map(counts["patients"]) - missing)).round(6)
    is_small = (observed.map(disclosure.hides_count) | missing.map(disclosure.hides_count)).astype(bool)
    hidden = shares["variable"][is_small].unique()  # The other levels' shares would give a small one's.
    shown = shares[~shares["variable"].isin(hidden)]
    if len(shown):
        title = "Each level's share of the observed values, of the imputed ones, and of both"
        section.tables.append(Table("imputed_shares", title, shown))
    if len(hidden):
        variables = counted(len(hidden), "variable")
        section.text.append(f"Left out, as they would reveal a small count: shares of {variables}.")
    return section
