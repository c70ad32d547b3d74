"""read_table loses and changes nothing in silence, and names the formats that it does not read."""

import gzip
import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import bayesfrail as bf

EYES = bf.load_dataset("retinopathy")[["laser", "eye", "type", "time", "status"]].head(30)
SITES = "site,time,status\nAsh,4.5,1\nElm,7,0\nOak,12,1\nFir,3,1\n"


def read(tmp_path, content):
    (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
    return bf.read_table(tmp_path / "table")


def without_values(rows, columns):
    table = EYES.copy()
    table.loc[rows, columns] = np.nan
    return table


@pytest.mark.parametrize(
    ("missing", "separator", "title"), [("NA", ",", ""), (".", " ", ""), ("?", "\t", "Trial 7\n\n"), ("", ";", "")]
)
@pytest.mark.parametrize(
    ("rows", "columns"), [([0], ["time"]), ([0, 1, 2], ["time", "status"]), (list(range(20)), ["time", "status"])]
)
def test_missing_values_in_the_first_rows_are_no_header(rows, columns, missing, separator, title, tmp_path):
    table = without_values(rows, columns)
    text = title + table.to_csv(index=False, na_rep=missing, sep=separator)
    pd.testing.assert_frame_equal(read(tmp_path, text), table)


def test_missing_values_in_the_first_row_of_a_workbook_are_no_header(tmp_path):
    table = without_values([0], ["time"])
    table.to_excel(tmp_path / "eyes.xlsx", index=False, na_rep="NA")
    pd.testing.assert_frame_equal(bf.read_table(tmp_path / "eyes.xlsx"), table)


def test_a_word_among_the_first_rows_numbers_is_no_header(tmp_path):
    table = read(tmp_path, "arm,dose,time\na,unknown,3\nb,10,4\na,20,5\nb,10,6\n")
    assert table["dose"].tolist() == ["unknown", "10", "20", "10"]


@pytest.mark.parametrize("header", ["id,NA,time", "time,event,2019"])
def test_names_that_could_be_values_stay_names(header, tmp_path):
    table = read(tmp_path, f"Trial 7, second export\n{header}\n1,140,3\n2,138,5\n")
    assert list(table.columns) == header.split(",")


def test_row_numbers_need_no_name(tmp_path):
    table = read(tmp_path, ",entry,exit\n0,2020-01-01,2020-03-01\n1,2020-01-05,2020-02-01\n")
    assert list(table.columns) == ["column_1", "entry", "exit"]


def test_a_doubtful_header_gets_a_warning(tmp_path):
    with pytest.warns(bf.DataWarning, match="Skipped the row 'time', 'dose'"):
        read(tmp_path, "time,dose\ndays,mg\n1,10\n2,20\n")
    with pytest.warns(bf.DataWarning, match="'a', 'NA', '1' look like data"):
        read(tmp_path, "a,NA,1\nb,2,0\na,3,1\n")


@pytest.mark.parametrize("word", ["none", "None", "-"])
def test_a_word_that_may_mean_zero_is_not_missing_in_silence(word, tmp_path):
    with pytest.warns(bf.DataWarning, match=f"'dose' has '{word}' among its numbers, in data rows 1, 4.*Write 0"):
        table = read(tmp_path, f"dose,time\n{word},1\n10,2\n20,3\n{word},4\n10,5\n")
    assert table["dose"].isna().tolist() == [True, False, False, True, False]


@pytest.mark.parametrize("last", ["Sum,9,1", "Total,9,0", "Average,2,1\nAverage,8,0"])
def test_a_last_row_with_the_label_of_a_total_can_be_data(last, tmp_path):
    text = f"{SITES}{last}\n"
    pd.testing.assert_frame_equal(read(tmp_path, text), pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize("last", ["Sum,26.5,3", "Mean,6.6,0.75\nTotal,26.5,3", "Total,4,"])
def test_a_true_total_is_skipped(last, tmp_path):
    with pytest.warns(bf.DataWarning, match="Skipped the notes or totals"):
        pd.testing.assert_frame_equal(read(tmp_path, f"{SITES}{last}\n"), pd.read_csv(io.StringIO(SITES)))


@pytest.mark.parametrize("index", [["laser"], ["laser", "eye"]])
def test_a_parquet_index_is_a_column(index, tmp_path):
    pd.testing.assert_frame_equal(read(tmp_path, EYES.set_index(index).to_parquet()), EYES)


def test_a_parquet_index_without_a_name_of_its_own_stays_the_index(tmp_path):
    for table in (EYES.iloc[[5, 2, 9]], EYES.set_index("laser", drop=False)):
        pd.testing.assert_frame_equal(read(tmp_path, table.to_parquet()), table)


def zipped(name, content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


UNREAD = {
    "ARFF": b"% Trial\r\n\r\n@RELATION a\r\n@ATTRIBUTE arm {0,1}\r\n@ATTRIBUTE t NUMERIC\r\n@DATA\r\n0,2\r\n1,5\r\n",
    r"\.xls\)": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504),
    r"\.xlsb": zipped("xl/workbook.bin", ""),
    r"\.ods": zipped("mimetype", "application/vnd.oasis.opendocument.spreadsheet"),
    r"\.rds": gzip.compress(b"X\n\0\0\0\3\0\4\3\1\0\3\5\0"),
    r"\.RData": gzip.compress(b"RDX3\nX\n\0\0\0\3\0\4\3\1\0\3\5\0"),
    "R data": b"A\n3\n262913\n197888\n5\nUTF-8\n",
    "SPSS": b"$FL2@(#) IBM SPSS STATISTICS",
    "JSON": EYES.to_json(orient="records", indent=1).encode(),
    "HTML": EYES.to_html().encode(),
    "pickle": pickle.dumps(EYES),
}


@pytest.mark.parametrize("name", UNREAD)
def test_a_format_that_is_not_read_is_named(name, tmp_path):
    with pytest.raises(bf.DataError, match=f"(?i){name}.*which is not read.*CSV"):
        read(tmp_path, UNREAD[name])


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    EYES.to_csv(tmp_path / "eyes.csv", index=False)
    pd.testing.assert_frame_equal(bf.read_table("~/eyes.csv"), EYES)
