"""One table of registry items and their special codes, for NAACCR's names and SEER*Stat's alike.

The codes are those of NAACCR's data dictionary. An item is recognised by its name with only the letters and digits
kept, so `csTumorSize`, `CS tumor size (2004-2015)` and R's `CS.tumor.size..2004.2015.` are one item.
"""

import functools
import math
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fasthaz._files.cells import distinct, is_missing, is_text, readings, tally
from fasthaz._files.changes import Changes
from fasthaz._files.columns import code_key, fold, label_of, trim
from fasthaz._files.spelling import forget_spelling
from fasthaz._notes import Listing, Note, quoted
from fasthaz._parts import Mask


@dataclass(frozen=True)
class Quantity:
    """Items that hold a number, or else a code that says why there is none."""

    names: str  # A pattern for the item's key, without the ending that SEER*Stat adds.
    largest: float = math.inf  # Any larger number is a code.
    bounds: Mapping[str, float] = field(default_factory=dict)  # The number that a code for "or more" or a range gets.


_AT_LEAST = {f"A{tenths / 10:.1f}": tenths / 10 for tenths in range(1, 100)}
_MIDDLES_OF_TENS = {f"R{min(top, 99)}": top - 4.5 for top in range(10, 101, 10)}
QUANTITIES = (
    Quantity("ageatdiagnosis", 998),
    Quantity("agerecode.*", 120),
    Quantity("survmos(activefollowup|presumedalive)|survivalmonths(presumedalive)?", 9998),
    Quantity("survivaldays(presumedalive)?", 99998),
    Quantity("(cs|eod)tumorsize|tumorsize(clinical|pathologic|summary|overtime)|eod10size", 989),
    Quantity("regionalnodes(examined|positive)|sentinellymphnodes(examined|positive)", 90),
    Quantity("rxhospreglnremoved|rxsummreglnexamined", 90),
    Quantity("multiplicitycounter", 87),
    Quantity("totalnumberof(insitumalignant|benignborderline)tumorsforpatient", 98),
    Quantity("monthsfromdiagnosistotreatment|timefromdiagnosistotreatmentindays", 998),
    Quantity(r"phase\dnumberoffractions", 998),
    Quantity(r"phase\ddoseperfraction", 99997),
    Quantity(r"(phase\d)?totaldose", 999997),
    Quantity("radregionaldosecgy", 88887),
    Quantity("psalabvalue|bilirubinpretxtotallabvalue", bounds={"XXX.1": 1000}),
    Quantity("(afp|cea)pretreatmentlabvalue", bounds={"XXXX.1": 10_000}),
    Quantity("(afp|hcg)(pre|post)orchiectomylabvalue", bounds={"XXXXX.1": 100_000}),
    Quantity("ldhpretreatmentlabvalue|whitebloodcellcount", bounds={"XXXXX.1": 100_000}),
    Quantity("creatininepretreatmentlabvalue|her2ish(dual|single)probecopynumber", bounds={"XX.1": 100}),
    Quantity("lnsize|mitoticcountuvealmelanoma", bounds={"XX.1": 100}),
    Quantity("circumferentialresectionmargin|measured(basaldiameter|thickness)", bounds={"XX.0": 100}),
    Quantity("breslow(tumor)?thickness", bounds={"XX.1": 100, "AX.0": 9.9, **_AT_LEAST}),
    Quantity("inrprothrombintime|extranodalextensionheadneckpath", bounds={"X.1": 10}),
    Quantity("numberofcores(examined|positive)|numberof(examined|positive)(paraaortic|pelvic)nodes", 99, {"X1": 100}),
    Quantity("lnpositiveaxillarylevel1to2|tumordeposits|mitoticratemelanoma|microvasculardensity", 99, {"X1": 100}),
    Quantity("estrogenreceptorpercntposorrange|progesteronerecepprcntposorrange", bounds=_MIDDLES_OF_TENS),
    Quantity("ki67|pdl1|her2ishdualproberatio|ldhupperlimitsofnormal|residualcancerburdenrcb"),
    Quantity("adenoidcysticbasaloidpattern|percentnecrosispostneoadjuvant|oncotypedxrecurrencescore(dcis|invasiv)"),
)

VITAL_STATUS = {"0": "Dead", "1": "Alive", "4": "Dead"}  # SEER wrote 4 until 2018.
_SEX = {
    "1": "Male",
    "2": "Female",
    "3": "Other",
    "4": "Transsexual",
    "5": "Transsexual, natal male",
    "6": "Transsexual, natal female",
}
_SUMMARY_STAGE = {
    "1": "Localized",
    "2": "Regional, direct extension",
    "3": "Regional, lymph nodes",
    "4": "Regional, extension and nodes",
    "5": "Regional, not specified",
    "7": "Distant",
    "0": "In situ",
    "8": "Benign or not applicable",
}
_STAGE_ITEMS = ("seerSummaryStage1977", "seerSummaryStage2000", "summaryStage2018", "derivedSummaryStage2018")
# The factors, by NAACCR's names. SEER*Stat supplies its own labels, among which Unknown is a level.
LABELS = {
    **dict.fromkeys(("vitalStatus", "vitalStatusRecode"), VITAL_STATUS),
    **dict.fromkeys(("sex", "sexAssignedAtBirth"), _SEX),
    **dict.fromkeys(_STAGE_ITEMS, _SUMMARY_STAGE),
}
UNKNOWN_CODES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((*LABELS, "grade", "gradeClinical", "gradePathological", "maritalStatusAtDx"), ("9",)),
    **dict.fromkeys(("spanishHispanicOrigin", "diagnosticConfirmation", "censusTrPovertyIndictr"), ("9",)),
    **dict.fromkeys(("race1", "race2", "race3", "race4", "race5"), ("99",)),
    **dict.fromkeys(("sequenceNumberCentral", "sequenceNumberHospital", "primaryPayerAtDx"), ("99",)),
    **dict.fromkeys(("gleasonScoreClinical", "gleasonScorePathological"), ("X7", "X8", "X9")),
    **dict.fromkeys(("estrogenReceptorTotalAllredScore", "progesteroneRecepTotalAllredScor"), ("X8", "X9")),
    "countyAtDx": ("999",),
}

# Names that only a registry's export has. One is enough to say that the table's other names are registry items too.
_REGISTRY_NAMES = re.compile(
    r"vitalstatusrecode.*|agerecodewith.*|agerecode\d.*|racerecode.+|raceandoriginrecode.*|siterecode(icd|who).*"
    r"|codtosite.*|seer(causespecific|othercause|historic|combined|registry|summary).*|derived(ajcc|seer|eod).*"
    r"|(cs|eod)tumorsize.*|tumorsize(summary|overtime).*|rxsumm.+|survivalmonthsflag|behaviorcodeicdo\d"
    r"|survmos(activefollowup|presumedalive)|histologictypeicdo3|typeofreportingsource|summarystage\d{4}.*"
)
_SEER_ENDING = r"(recode)?(\d{4}){0,2}"  # As in "Recode (2010+)" or "(2004-2015)".
_COMPLETED_MONTHS = re.compile(r"survmos(activefollowup|presumedalive)|survivalmonths(presumedalive)?")
_LETTER_CODE = re.compile(r"X+\.?\d")
_SAYS_UNKNOWN = re.compile(r"blank\(s\)|unknown|unable to|test ordered|not (documented|applicable|assessed|done)")
_NUMBER_WITH_REMARK = re.compile(r"(\d+(?:\.\d+)?) ?(?:\(.*\)|(\+.*|[^\d]*\bor (?:greater|larger|more|less)\b.*))")
_BLANK = "blank(s)"
_LEAST_MEASURED = 20  # Distinct numbers in a column that is taken for a measurement, though it is not in the table.


@functools.lru_cache(4096)
def item_key(name: Hashable) -> str:
    """Return a column's name in lower case, with only its letters and digits."""
    return re.sub(r"[^a-z0-9]", "", fold(name))


def quantity_of(name: Hashable) -> Quantity | None:
    """Look up a column in the table of quantities."""
    key = item_key(name)
    return next((item for item in QUANTITIES if re.fullmatch(f"(?:{item.names}){_SEER_ENDING}", key)), None)


def is_registry_export(names: Iterable[Hashable]) -> bool:
    """Tell from its columns' names whether a table came from SEER*Stat or from NAACCR's items."""
    return any(_REGISTRY_NAMES.fullmatch(item_key(name)) for name in names)


def is_survival_months(name: Hashable) -> bool:
    """Tell whether this is the name of a survival time that registries give in completed months."""
    return bool(_COMPLETED_MONTHS.fullmatch(item_key(name)))


def mark_completed_months(frame: pd.DataFrame) -> None:
    """Record which columns of a file that is known to be a registry's hold completed months."""
    frame.attrs["completed"] = {name: "months" for name in frame.columns if is_survival_months(name)}


def _read_cell(value: object, item: Quantity) -> tuple[float, bool]:
    """Return a cell's number, and whether that is only a bound.

    The number is NaN for a code that gives none, and infinity for a cell that is not understood.
    """
    text = trim(label_of(value))
    if text in item.bounds:
        return item.bounds[text], True
    is_bound = False
    if remark := _NUMBER_WITH_REMARK.fullmatch(fold(text)):
        number = float(remark[1])
        is_bound = remark[2] is not None
    elif "." in readings(text):
        number = readings(text)["."]
    elif is_missing(text) or _LETTER_CODE.fullmatch(text) or _SAYS_UNKNOWN.search(fold(text)):
        number = np.nan
    else:
        return np.inf, False
    return (number, is_bound) if number <= item.largest else (np.nan, False)


def read_quantity(column: pd.Series, item: Quantity, changes: Changes) -> tuple[pd.Series, Mask]:
    """Read a quantity's column as numbers, and mark the rows that had a code for unknown.

    If some cell is not understood, as an age group is not, the column stays text and only loses those codes.
    """
    if column.dtype.kind in "iuf":
        is_code = column.to_numpy(float, na_value=np.nan) > item.largest
        return column.mask(is_code) if is_code.any() else column, is_code
    if not is_text(column):
        return column, np.zeros(len(column), bool)
    codes, values = distinct(column)
    cells = [_read_cell(value, item) for value in values]
    numbers = np.array([*(number for number, _ in cells), np.nan])
    was_empty = np.array([*map(is_missing, values), True])
    is_code = (np.isnan(numbers) & ~was_empty)[codes]
    if np.isinf(numbers).any():
        return _masked(column, is_code), is_code
    bounds = [position for position, (_, is_bound) in enumerate(cells) if is_bound]
    what = Note(
        "open_ended", "had a limit or a range in {name!r}, read as that limit or the middle", name=str(column.name)
    )
    changes[what] += int(tally(codes, len(values))[bounds].sum())
    return pd.Series(numbers[codes], column.index, name=column.name), is_code


def _masked(column: pd.Series, rows: Mask) -> pd.Series:
    if not rows.any():
        return column
    column = column.mask(rows)
    return column.cat.remove_unused_categories() if isinstance(column.dtype, pd.CategoricalDtype) else column


def _read_other_item(column: pd.Series, is_whole: bool) -> tuple[pd.Series, Mask]:
    """Read Blank(s) as missing, and Unknown too where the other cells are many different numbers."""
    nothing = np.zeros(len(column), bool)
    if not is_text(column) or not column.isin(["Blank(s)", "Unknown"]).any():
        return column, nothing
    codes, values = distinct(column)
    texts = [fold(label_of(value)) for value in values]
    words = {text for text in texts if not readings(text) and not is_missing(text)}
    is_measurement = is_whole and words <= {_BLANK, "unknown"} and len(texts) > _LEAST_MEASURED
    marks = words if is_measurement else {_BLANK}
    is_code = np.array([*(text in marks for text in texts), False])[codes]
    return _masked(column, is_code), is_code


def _with_calendar_years(column: pd.Series) -> pd.Series:
    """Convert the years since 1800 that an unformatted column of SEER*Stat holds. There, 0 is a year yet to come."""
    if column.dtype.kind not in "iuf":
        return column
    numbers = column.to_numpy(float, na_value=np.nan)
    # Years that someone has cut to two digits never pass 99.
    if not 100 <= np.nanmax(numbers, initial=0) < 300:
        return column
    return pd.Series(np.where(numbers > 0, numbers + 1800, np.nan), column.index, name=column.name)


def decode_items(frame: pd.DataFrame, changes: Changes, is_whole: bool = True) -> tuple[pd.DataFrame, list[Hashable]]:
    """Read the special codes of a registry's export as missing, and its quantities as numbers.

    Return the frame, and the other columns that lost a code and may now be numbers. A second call changes nothing.
    Unless the frame `is_whole`, nothing is inferred from a column's other values, which may differ between partitions.
    """
    frame = frame.copy(deep=False)
    has_code = np.zeros(len(frame), bool)
    with_codes = []
    others: list[Hashable] = []
    for name in frame.columns.drop_duplicates(keep=False):
        if name not in frame:
            continue  # It was the spelling of a quantity.
        item = quantity_of(name)
        if item is None:
            column, is_code = _read_other_item(frame[name], is_whole)
        else:
            column, is_code = read_quantity(frame[name], item, changes)
            forget_spelling(frame, name)
        if re.fullmatch("yearof(diagnosis|birth|followup|death)(recode)?", item_key(name)):
            column = _with_calendar_years(column)
        frame[name] = column
        if is_code.any():
            has_code |= is_code
            with_codes.append(quoted(name))
            if item is None and is_whole:
                others.append(name)
    what = Note(
        "unknown_codes", "had Blank(s) or a code for unknown in {names}, read as missing", names=Listing(with_codes, 20)
    )
    changes[what] += int(has_code.sum())
    return frame, others


def _rows_with(frame: pd.DataFrame, names: str, codes: set[str], words: str) -> tuple[Hashable, Mask] | None:
    """Find the first column whose key fits `names`, and mark its rows with one of `codes` or a label with `words`."""
    name = next((name for name in frame.columns.drop_duplicates(keep=False) if re.match(names, item_key(name))), None)
    if name is None:
        return None
    positions, values = distinct(frame[name])
    is_wanted = [code_key(value) in codes or bool(re.search(words, fold(value))) for value in values]
    return name, np.array([*is_wanted, False])[positions]


def known_only_from_death(frame: pd.DataFrame) -> Mask:
    """Mark the cases that a registry knows only from an autopsy or a death certificate."""
    found = _rows_with(frame, "typeofreportingsource$", {"6", "7"}, "autopsy only|death certificate only")
    return np.zeros(len(frame), bool) if found is None else found[1]


def count_unusual_cases(frame: pd.DataFrame, changes: Changes) -> None:
    """Count the cases of a registry's export that studies of survival usually leave out."""
    if not is_registry_export(frame.columns):
        return
    what = Note(
        "known_only_from_death",
        "known only from an autopsy or death certificate, so with no follow-up: zero_time='drop' leaves them out",
    )
    changes[what] += int(known_only_from_death(frame).sum())
    found = _rows_with(frame, "behavior(codeicdo3|recode)", {"0", "1", "2"}, "^(benign|borderline|in situ)")
    if found is not None:
        what = Note(
            "not_malignant",
            "had a benign, borderline or in situ tumour by {name!r}, counted as a case: subset= can leave them out",
            name=str(found[0]),
        )
        changes[what] += int(found[1].sum())
