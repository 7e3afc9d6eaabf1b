"""SEER*Stat exports, on files written here."""

import gzip
import itertools

import numpy as np
import pandas as pd
import pytest
from support import command, registry

import fasthaz as fh

AGE, RACE = "Age recode with single ages and 90+", "Race recode (W, B, AI, API)"
STAGE, STATUS = "Derived AJCC Stage Group, 7th ed (2010-2015)", "Vital status recode (study cutoff used)"
COLUMNS = {"time": "Survival months", "event": STATUS, "age": AGE, "diagnosis": "Year of diagnosis"}
DELIMITERS = {"tab": "\t", "comma": ",", "semi-colon": ";", "space": " "}
PATIENTS = registry(120).query("age < 90").reset_index(drop=True)
MONTHS = (PATIENTS["time"] * 12).astype(int)


def listing():
    return pd.DataFrame(
        {
            "Sex": PATIENTS["sex"],
            AGE: [f"{age:02} years" for age in PATIENTS["age"]],
            "Year of diagnosis": PATIENTS["dx"].dt.year.astype(str),
            RACE: np.resize(["White", "Asian, or Pacific Islander", "Unknown"], len(PATIENTS)),
            STAGE: ["Blank(s)", *PATIENTS["stage"][1:]],
            "Survival months": ["Unknown", *(f"{months:04}" for months in MONTHS[1:])],
            STATUS: np.where(PATIENTS["dead"], "Dead", "Alive"),
        }
    )


def export(folder, table, form="quotedlabels", delimiter="tab", header=True, name="export.txt", quotes=True, raw=()):
    mark, sections = DELIMITERS[delimiter], ""
    if form == "numeric":
        table = table.copy()
        for column in table:
            table[column], labels = pd.factorize(table[column], sort=True)
            sections += f"\n[Format={column}]\n" + "".join(f'{k}="{label}"\n' for k, label in enumerate(labels))

    def cell(text):
        return f'"{text}"' if form == "quotedlabels" or (quotes and mark in text) else text

    rows = [list(table)] * header + table.astype(str).to_numpy().tolist()
    content = "".join(mark.join(map(cell, row)) + "\r\n" for row in rows).encode()
    (folder / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    variables = "".join(
        f"Var{k}Name={column}\nVar{k}DisplayType={'Unformatted' if column in raw else 'Formatted'}\n"
        for k, column in enumerate(table, 1)
    )
    (folder / "export.dic").write_text(
        f"[System]\nOutput filename=C:\\Work\\{name}\n\n[Session Options]\nType=Case Listing\n\n[Export Options]\n"
        f"GZipped={str(name.endswith('.gz')).lower()}\nVariable format={form}\nFile format=DOS/Windows\n"
        f"Field delimiter={delimiter}\nMissing character=period\n"
        f"Fields with delimiter in quotes={str(quotes).lower()}\nVariable names included={str(header).lower()}\n\n"
        f"[Variables]\n{variables}{sections}",
        newline="\r\n",
    )
    return folder / "export.dic"


def assert_read(path):
    with pytest.warns(fh.FitWarning, match="1 row had Blank.s. or a code for unknown in 'Derived.*, 'Survival months'"):
        frame = fh.read(path)
    assert list(frame) == list(listing())
    np.testing.assert_array_equal(frame["Survival months"], [np.nan, *MONTHS[1:]])
    np.testing.assert_array_equal(frame[AGE], PATIENTS["age"])
    np.testing.assert_array_equal(frame["Year of diagnosis"], PATIENTS["dx"].dt.year)
    assert frame[STAGE].isna().tolist() == [True] + [False] * (len(frame) - 1)
    for name in ("Sex", RACE, STATUS):
        assert frame[name].tolist() == listing()[name].tolist()


@pytest.mark.parametrize(
    ("form", "delimiter", "header"), list(itertools.product(["quotedlabels", "labels", "numeric"], DELIMITERS, [1, 0]))
)
def test_every_dialect_gives_the_same_table(form, delimiter, header, tmp_path):
    assert_read(export(tmp_path, listing(), form, delimiter, bool(header)))


@pytest.mark.parametrize("name", ["export.txt", "export.csv", "export.gz", "export.txt.gz"])
def test_either_file_may_be_named_and_both_may_be_renamed(name, tmp_path):
    assert_read(export(tmp_path, listing(), header=False, name=name))
    assert_read(tmp_path / name)
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_name(file.name.replace("export", "colon")))
    export(tmp_path, listing()[:5], header=False, name=name)
    assert_read(tmp_path / "colon.dic")


def test_unquoted_names_that_hold_the_delimiter(tmp_path):
    assert_read(export(tmp_path, listing(), "numeric", "comma", quotes=False))


@pytest.mark.parametrize("dead", ["0", "4"])
def test_unformatted_codes(dead, tmp_path):
    table = listing().assign(**{STATUS: np.where(PATIENTS["dead"], dead, "1"), "Survival months": [9999, *MONTHS[1:]]})
    assert_read(export(tmp_path, table, raw=[STATUS, "Survival months"]))


def test_a_cohort_has_completed_months_and_the_command_takes_names_with_commas(tmp_path):
    path, table = export(tmp_path, listing()), fh.LifeTable.us()
    with pytest.raises(fh.DataError, match=r"'Survival months' is missing in 1 row.*missing='drop'"):
        fh.Cohort(path, **COLUMNS, life_table=table)
    plain = PATIENTS.assign(time=(MONTHS + 0.5) / 12, year=PATIENTS["dx"].dt.year)[1:]
    theirs = fh.Cohort(plain, time="time", event="dead", age="age", diagnosis="year", life_table=table)
    for unit in (None, "months"):
        ours = fh.Cohort(path, **COLUMNS, life_table=table, missing="drop", time_unit=unit)
        np.testing.assert_allclose([ours.time, ours.event, ours.cumhaz], [theirs.time, theirs.event, theirs.cumhaz])
    flags = [*(f"--{option}={name}" for option, name in COLUMNS.items()), "--life-table=us", "--missing=drop"]
    output = tmp_path / "survival.csv"
    done = command("netsurv", path, *flags, f"--by={RACE},`{STAGE}`", "--times=1", "-o", output)
    assert done.exit_code == 0, done.stderr
    assert len(pd.read_csv(output).groupby([RACE, STAGE])) == 9
    assert command(
        "netsurv", path, *flags, "-o", export(tmp_path, listing(), name="a.csv").with_name("a.csv")
    ).exit_code


def test_data_that_do_not_fit_are_refused(tmp_path):
    path = export(tmp_path, listing(), "labels", "comma", header=False, quotes=False)
    for named in (path, tmp_path / "export.txt"):
        with pytest.raises(fh.DataError, match=r"export.txt, do not fit it. Lines 2, 5, .*export with tabs"):
            fh.read(named)
    (tmp_path / "export.txt").unlink()
    with pytest.raises(fh.DataError, match=r"'export.txt', is not in its folder"):
        fh.read(path)
    path.write_text("3\nwords\nto\nspell\n")
    with pytest.raises(fh.DataError, match=r"not a SEER\*Stat dictionary"):
        fh.read(path)


@pytest.mark.parametrize("columns", [slice(None, -1), slice(1, None), [0, 0, 1, 2, 3, 4, 5, 6]])
def test_a_column_more_or_less_is_never_read_under_another_name(columns, tmp_path):
    path = export(tmp_path, listing(), header=False)
    listing().iloc[:, columns].to_csv(tmp_path / "export.txt", sep="\t", header=False, index=False)
    with pytest.raises(fh.DataError, match="do not fit"):
        fh.read(path)


def test_an_edited_file_is_read_by_its_own_header(tmp_path):
    path = export(tmp_path, listing(), delimiter="comma", name="export.csv")
    listing().iloc[:, ::-1].assign(extra=1).to_csv(tmp_path / "export.csv", sep=";", index=False)
    with pytest.warns(fh.FitWarning, match="Blank"):
        np.testing.assert_array_equal(fh.read(path)["Survival months"], [np.nan, *MONTHS[1:]])
    PATIENTS.to_csv(tmp_path / "export.csv", index=False)
    with pytest.warns(fh.FitWarning, match="did not fit export.dic"):
        assert list(fh.read(tmp_path / "export.csv")) == list(PATIENTS)
    with pytest.raises(fh.DataError, match=r"export.csv, do not fit it"):
        fh.read(path)


def test_a_variable_listed_with_its_labels_and_again_with_its_codes(tmp_path):
    table = pd.concat([listing()[["Sex", STATUS]], 1 + (listing()["Sex"] == "Female")], axis=1)
    frame = fh.read(export(tmp_path, table))
    assert list(frame) == ["Sex", STATUS, "Sex (3)"] and set(frame["Sex (3)"]) == {1, 2}
