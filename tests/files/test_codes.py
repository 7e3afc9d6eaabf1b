"""Codes that look like numbers, the order of labelled codes, and frames from Polars and Arrow."""

import decimal
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings, strategies as st
from support import DATED_FLAGS, command, dated_cohort, registry, shared

import fasthaz as fh
from fasthaz._errors import collecting_warnings
from fasthaz._files import regular_text
from fasthaz._files.output import write_tables
from fasthaz._files.spelling import label_column

PATIENTS = registry(120)


def with_codes(codes):
    return PATIENTS.assign(code=np.resize(np.array(codes, object), len(PATIENTS)))


def save(frame, path):
    if path.suffix == ".xlsx":
        frame.to_excel(path, index=False)
    elif path.suffix == ".dta":
        frame.to_stata(path, write_index=False)
    elif path.suffix == ".parquet":
        frame.to_parquet(path)
    else:
        frame.to_csv(path, index=False, sep=";" if path.suffix == ".txt" else ",")
    return path


@pytest.mark.parametrize("codes", [["01", "1", "2"], ["8.1", "8.10", "8.2"], ["01001", "01003", "56045"]])
@pytest.mark.parametrize("suffix", [".csv", ".txt", ".xlsx", ".dta", ".parquet"])
def test_groups_are_those_of_the_codes_as_they_were_written(codes, suffix, tmp_path):
    frame = with_codes(codes)
    path = save(frame, tmp_path / f"a{suffix}")
    expected = fh.pohar_perme(dated_cohort(frame), [2], by="code")
    merged = fh.read(path).sample(frac=1, random_state=1).merge(pd.DataFrame({"sex": ["Male", "Female"], "x": 1}))
    for data in (path, merged, save(merged, tmp_path / "again.csv"))[: 3 if suffix == ".csv" else 2]:
        result = fh.pohar_perme(dated_cohort(data), [2], by="code")
        assert result["code"].tolist() == codes
        np.testing.assert_allclose(result["estimate"], expected["estimate"])
    np.testing.assert_array_equal(fh.read(path)["code"], frame["code"].astype(float))


def test_codes_keep_their_spelling_in_clusters_factors_conditions_identifiers_and_output(tmp_path):
    path = save(with_codes(["01", "1", "02", "2", "03", "3"]), tmp_path / "a.csv")
    with collecting_warnings():
        model = fh.fit(dated_cohort(path), "sex", structure="PH", baseline="weibull", random="code")
        by_code = fh.fit(dated_cohort(path), "C(code)", structure="PH", baseline="weibull")
    assert sorted(model.random_effects()["code"]) == ["01", "02", "03", "1", "2", "3"]
    assert list(by_code.params["level"].index) == [f"C(code)[T.{code}]" for code in ("1", "02", "2", "03", "3")]
    assert len(dated_cohort(path, subset="code == '01'")) == 20
    assert len(dated_cohort(path, subset="code == 1")) == 40
    assert dated_cohort(fh.read(path).iloc[:6], id="code").describe().loc[("Patients", ""), "All"] == "6"
    done = command("netsurv", path, *DATED_FLAGS, "--by=code", "--times=1", "-o", tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv", dtype=str)["code"].tolist() == ["01", "1", "02", "2", "03", "3"], done


def test_padded_numbers_are_still_numbers(tmp_path):
    months = np.ceil(PATIENTS["time"] * 12).astype(int)
    frame = PATIENTS.assign(months=months.map("{:04}".format), age=PATIENTS["age"].map("{:03}".format))
    frame["size"] = np.resize(["1.50", "2.25", "3.00"], len(frame))
    path = save(frame, tmp_path / "a.csv")
    assert list(fh.read(path)) == list(frame)
    cohort = fh.Cohort(path, time="months", time_unit="months", event="dead", age="age")
    np.testing.assert_allclose(cohort.time * 12, months)
    assert label_column(cohort.data, "age").tolist() == PATIENTS["age"].tolist()
    assert label_column(cohort.data, "size").tolist()[:3] == [1.5, 2.25, 3.0]


def test_a_spelling_is_not_used_once_its_numbers_have_changed(tmp_path):
    frame = fh.read(save(with_codes(["01", "1", "2"]), tmp_path / "a.csv"))
    assert label_column(frame.assign(code=frame["code"] + 10), "code").tolist()[:3] == [11, 11, 12]


@settings(max_examples=30, deadline=None)
@given(st.integers(0, 40), st.sampled_from(["01", '"007"', "8.10", "8.100"]), st.sampled_from(",;\t|"))
def test_the_scan_finds_one_padded_cell_wherever_a_block_ends(shift, cell, separator):
    before = f"15{separator}2.5\n".encode() * (regular_text._SCAN_BYTES // 7 - 3) + b"1" * shift
    assert not regular_text._has_padded_cell(before, separator, True)
    assert regular_text._has_padded_cell(before + f"{separator}{cell}".encode(), separator, True)


def test_labelled_codes_are_in_the_order_of_their_labels_unless_asked(tmp_path):
    frame = PATIENTS.assign(dep=np.resize([1, 2, 3, 10], len(PATIENTS)).astype(np.int8))
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"dep": {1: "least", 10: "most"}})
    by_label, by_code = ["2", "3", "least", "most"], ["least", "2", "3", "most"]
    assert list(fh.read(tmp_path / "a.dta")["dep"].cat.categories) == by_label
    assert list(fh.read(tmp_path / "a.dta", level_order="codes")["dep"].cat.categories) == by_code
    assert fh.pohar_perme(dated_cohort(tmp_path / "a.dta"), [1], by="dep")["dep"].tolist() == by_label
    assert list(dated_cohort(tmp_path / "a.dta").describe(by="dep").columns) == [*by_code, "All"]
    relabelled = fh.read(tmp_path / "a.dta")
    relabelled["dep"] = relabelled["dep"].astype(str).replace({"least": "1", "most": "5"})
    assert list(dated_cohort(relabelled, level_order="codes").data["dep"].cat.categories) == ["1", "2", "3", "5"]
    cohort = dated_cohort(tmp_path / "a.dta", level_order="codes")
    assert fh.pohar_perme(cohort, [1], by="dep")["dep"].tolist() == by_code
    model = fh.fit(cohort, "dep", structure="PH", baseline="weibull")
    assert list(model.params["level"].index) == ["dep[T.2]", "dep[T.3]", "dep[T.most]"]


def assert_same_cohort(ours, theirs):
    for name in ("time", "event", "rate", "cumhaz"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
    pd.testing.assert_frame_equal(fh.pohar_perme(ours, [2], by="stage"), fh.pohar_perme(theirs, [2], by="stage"))


def test_an_arrow_table_is_the_frame_that_it_holds():
    table = pa.Table.from_pandas(PATIENTS)
    table = table.set_column(table.column_names.index("dx"), "dx", table["dx"].cast(pa.date32()))
    table = table.set_column(table.column_names.index("sex"), "sex", table["sex"].cast(pa.string_view()))
    table = table.append_column("size", pa.array([decimal.Decimal("1.1")] * len(table)))
    table = table.append_column("visits", pa.array([[1, 2]] * len(table)))
    for data in (table, table.to_batches()[0]):
        cohort = dated_cohort(data)
        assert_same_cohort(cohort, dated_cohort(PATIENTS))
        assert set(cohort.data["size"]) == {1.1} and "120 rows read without 'visits'" in repr(cohort)
    with pytest.raises(fh.DataError, match="a table with named columns, not a ChunkedArray"):
        dated_cohort(table["age"])


def test_a_polars_frame_serves_for_patients_life_tables_and_predictions():
    pl = pytest.importorskip("polars")
    frame = pl.from_pandas(PATIENTS).sort("sex", descending=True, maintain_order=True)
    frame = frame.with_columns(pl.col("dx").cast(pl.Date), pl.col("sex", "stage").cast(pl.Categorical))
    expected = dated_cohort(PATIENTS.sort_values("sex", ascending=False, kind="stable"))
    for data in (frame, frame.lazy()):
        assert_same_cohort(dated_cohort(data), expected)
    assert len(dated_cohort(frame, subset=frame["age"] > 70)) == (PATIENTS["age"] > 70).sum()
    assert_same_cohort(dated_cohort(frame, life_table=pl.from_pandas(fh.LifeTable.us().to_frame())), expected)

    declared = frame.with_columns(pl.col("stage").cast(pl.String).cast(pl.Enum(["III", "I", "II"])))
    model = fh.fit(dated_cohort(declared), "sex + stage", structure="PH", baseline="weibull")
    assert list(model.params["level"].index) == ["sex[T.Male]", "stage[T.I]", "stage[T.II]"]
    pd.testing.assert_frame_equal(model.predict(frame.head(3), [1]), model.predict(frame.head(3).to_pandas(), [1]))
    pd.testing.assert_frame_equal(model.net_survival([1], data=frame), model.net_survival([1]))


def test_an_archive_is_refused_as_one(tmp_path):
    with zipfile.ZipFile(tmp_path / "cases.zip", "w") as archive:
        archive.writestr("cases.xml", "<NaaccrData/>")
    with pytest.raises(fh.DataError, match=r"a zip archive of 'cases.xml', not a workbook. Unpack it"):
        fh.read(tmp_path / "cases.zip")
    (tmp_path / "cut.zip").write_bytes((tmp_path / "cases.zip").read_bytes()[:40])
    with pytest.raises(fh.DataError, match="a damaged zip archive"):
        fh.read(tmp_path / "cut.zip")
    (tmp_path / "cases.7z").write_bytes(b"7z\xbc\xaf\x27\x1c\0\4")
    with pytest.raises(fh.DataError, match="a 7-Zip archive"):
        fh.read(tmp_path / "cases.7z")


def test_text_that_no_excel_cell_can_hold_is_refused(tmp_path):
    def table(length):
        return {"survival": pd.DataFrame({"group": ["a", "b" * length], "estimate": [0.5, 0.25]})}

    with pytest.raises(fh.DataError, match="Row 3, column 1 of the table 'survival' has 32,768 characters"):
        write_tables(tmp_path / "a.xlsx", table(32768))
    assert not list(tmp_path.iterdir())
    write_tables(tmp_path / "a.xlsx", table(32767))
    pd.testing.assert_frame_equal(pd.read_excel(tmp_path / "a.xlsx", engine="openpyxl"), table(32767)["survival"])


def test_the_breast_data_s_deprivation_in_the_order_of_its_codes():
    frame = fh.read(shared("data/patients/ew_breast.dta"), level_order="codes")
    assert list(frame["dep"].cat.categories) == ["leastdep", "2", "3", "4", "mostdep"]
