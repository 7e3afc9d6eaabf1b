"""The report's account of imputation."""

from fasthaz._errors import counted
from fasthaz._imputation.imputed import Imputed, description
from fasthaz._report.disclosure import Disclosure
from fasthaz._report.sections import COEFFICIENTS, Section

_NOT_POOLED = ("Model comparison", "Check of fit", "Life-table mismatch")


def imputation_section(imputed: Imputed, rules: Disclosure) -> Section:
    lines = description(imputed)
    # A percentage would give away a count that is withheld.
    items = [line.rpartition(" (")[0] if line.endswith("%)") and rules.min_count > 1 else line for line in lines]
    section = Section("Missing values", items=items)
    section.text = [
        "Missing values were drawn from each patient's outcome and other covariates, and the results pooled by Rubin's "
        "rules. That assumes that among patients with the same outcome and known covariates, those who lack a value "
        "are like those who have one, but for any odds given below. The data cannot show whether that is so."
    ]
    counts, shares = imputed.missingness().query("by == 'everyone'").set_index("variable"), imputed.shares()
    lacking, everyone = (shares["variable"].map(counts[name]) for name in ("missing", "patients"))
    small = (shares["observed"] * (everyone - lacking)).round(6).map(rules.hides_count) | lacking.map(rules.hides_count)
    hidden = shares["variable"][small.astype(bool)].unique()  # The other levels' shares would give a small one's.
    if len(shown := shares[~shares["variable"].isin(hidden)]):
        section.text.append("The table has each level's share of the observed values, of the imputed, and of both.")
        section.tables["imputed_shares"] = shown
    if len(hidden):
        section.text.append(
            f"Left out, as they would reveal a small count: shares of {counted(len(hidden), 'variable')}."
        )
    return section


def mark_what_is_not_pooled(content: list[Section]) -> None:
    for section in content:
        if section.title in _NOT_POOLED:
            section.text.insert(0, "This section is of the first imputation alone.")
        else:
            marked = {c: c if c == COEFFICIENTS else f"{c} Of the first imputation alone." for c in section.figures}
            section.figures = {marked[caption]: draw for caption, draw in section.figures.items()}
            section.heights = {marked[caption]: height for caption, height in section.heights.items()}
