"""read_table on files as people save them."""

import bz2
import gzip
import lzma
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from xopen import xopen

import bayesfrail as bf
from bayesfrail import limits

FILES = Path(__file__).parents[1] / "files"
TABLE = pd.DataFrame(
    {"id": [1, 2, 3, 4], "time": [1.5, 0.125, np.nan, 1234.5], "site": ["Zürich", "São Paulo, SP", "Zürich", "Nîmes"]}
)
CSV = TABLE.to_csv(index=False)
GERMAN = TABLE.to_csv(index=False, sep=";", decimal=",")
TEXTS = {
    "plain": CSV.encode(),
    "bom and crlf": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac line ends": CSV.replace("\n", "\r").encode(),
    "utf-16 tabs": TABLE.to_csv(index=False, sep="\t", na_rep="NA").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "decimal commas": GERMAN.encode(),
    "thousands": GERMAN.replace("1234", "1.234").encode(),
    "separator hint": f"sep=;\n{GERMAN}".encode(),
    "title": f"Trial 7, second export\n\n{CSV}".encode(),
    "padded title and empty rows": ("Trial;;\n;;\n" + GERMAN.replace("\n2", "\n;;\n\n2") + ";;\n").encode(),
    "padding and dots": TABLE.rename(columns=" {} ".format).to_csv(index=False, na_rep=" . ").encode(),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "bzip2": bz2.compress(GERMAN.encode()),
    "xz": lzma.compress(CSV.encode("utf-16")),
    "trailing commas": CSV.replace("\n", ",\n").encode(),
    "whitespace": TABLE.to_csv(index=False, sep=" ", na_rep="NA").replace(' "', '   "').replace("\n", "\n  ").encode(),
}


def read(tmp_path, content, **options):
    (tmp_path / "table.txt").write_bytes(content)
    return bf.read_table(tmp_path / "table.txt", **options)


def assert_is_table(got):
    pd.testing.assert_frame_equal(got, TABLE, check_exact=True)


@pytest.mark.parametrize("name", TEXTS)
def test_text(name, tmp_path):
    assert_is_table(read(tmp_path, TEXTS[name]))


def test_a_guess_comes_with_a_warning(tmp_path):
    with pytest.warns(bf.DataWarning, match="Line 2 is not UTF-8"):
        assert_is_table(read(tmp_path, CSV.encode("cp1252")))
    assert_is_table(read(tmp_path, CSV.encode("cp850"), encoding="cp850"))
    with pytest.warns(bf.DataWarning, match="'Total', 'Source: registry'"):
        assert_is_table(read(tmp_path, f"{CSV}Total,1236.125,\nSource: registry\n".encode()))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("label", ["Zürich", "°C", "½", "€5", "ÉÈ", "coding: latin-1 é"])
@pytest.mark.parametrize("ending", ["", "\n"])
def test_a_short_table_with_one_odd_label(encoding, label, ending, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = read(tmp_path, f"t\td\tg\n611\t0\t{label}{ending}".encode(encoding))
    assert table.to_dict("list") == {"t": [611], "d": [0], "g": [label]}
    assert len(caught) == (encoding == "cp1252")


def test_zstandard(tmp_path):
    with xopen(tmp_path / "table.zst", "wb", threads=0) as file:
        file.write(CSV.encode())
    packed = (tmp_path / "table.zst").read_bytes()
    assert_is_table(read(tmp_path, packed))
    with pytest.raises(bf.DataError, match="Cannot read"):
        read(tmp_path, packed[:4] + bytes(range(255, 200, -1)))


def test_workbook_and_parquet(tmp_path):
    with pd.ExcelWriter(tmp_path / "one.xlsx") as book:
        TABLE.to_excel(book, index=False, startrow=2, startcol=1)
        book.sheets["Sheet1"]["A1"] = "Trial 7"
    assert_is_table(bf.read_table(tmp_path / "one.xlsx"))
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        TABLE.head(2).to_excel(book, sheet_name="pilot", index=False)
        TABLE.to_excel(book, sheet_name="main", index=False)
    with pytest.raises(bf.DataError, match="'pilot', 'main'"):
        bf.read_table(tmp_path / "two.xlsx")
    assert_is_table(bf.read_table(tmp_path / "two.xlsx", sheet="main"))
    TABLE.to_parquet(tmp_path / "table.parquet")
    assert_is_table(bf.read_table(tmp_path / "table.parquet"))


def test_headers_match_in_any_case(tmp_path):
    eyes = bf.load_dataset("retinopathy")
    formula = "Surv(time, status) ~ trt + type + cluster(id)"
    shouted = read(tmp_path, eyes.rename(columns=str.upper).to_csv(index=False).encode())
    pd.testing.assert_frame_equal(bf.fitfrail(formula, shouted).summary(), bf.fitfrail(formula, eyes).summary())


def test_identifiers_and_row_names_survive(tmp_path):
    assert read(tmp_path, b"id,t\n01,1\n1,2\n001,3\n").id.tolist() == ["01", "1", "001"]
    assert read(tmp_path, b'"t" "d"\n"1" 5 1\n"2" 6 0\n')[["t", "d"]].to_numpy().tolist() == [[5, 1], [6, 0]]
    assert read(tmp_path, b"t;d\n1.234;1\n2.500;0\n", decimal=",").t.tolist() == [1234, 2500]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"t;d\n1,234;1\n2,500;0\n", "'1,234' in column 't'.*decimal="),
        (b"t,d\n1,5,1\n2,5,0\n", "header has 2 fields but its rows have 3"),
        (b"t,d\n1,1\n2,0\n3,5,1\n4,1\n", "row 3 .* more fields"),
        (b"t x d\n1 2 1\n2 0\n3 1 1\n", "row 2 .* fewer fields"),
        (b"1,1\n2,0\n", "no header"),
        (("t,g\n" + "1,é\n" * 9).encode() + b"2,\xff\n", "stray byte in line 11"),
        (b"t,d\n", "no rows"),
        (b"\n\n", "empty"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(range(256)), "not a text"),
        (gzip.compress(CSV.encode(), mtime=0)[:-12], "ended before"),
        (b"$FL2@(#) SPSS DATA FILE", "SPSS file, which is not read"),
        (b"<stata_dta><header><release>118</release>", "Cannot read"),
    ],
)
def test_an_ambiguous_or_broken_file_says_why(content, message, tmp_path):
    with pytest.raises(bf.DataError, match=message):
        read(tmp_path, content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(bf.DataError, match="limit is 2 GB"):
        bf.read_table(tmp_path / "huge.csv")


def test_a_huge_compressed_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(bf.DataError, match="the limit is"):
        read(tmp_path, gzip.compress(b"t,d\n" + b"1,1\n" * 10_000, mtime=0))


@pytest.mark.parametrize("separator", ["\t", ",", ";", "|"])
@pytest.mark.parametrize("heading", ["site", "site name"])
@pytest.mark.parametrize("label", ["Site {}", "{} 2 3", "St Mary {} West"])
def test_spaces_in_labels_are_no_separator(separator, heading, label, tmp_path):
    table = pd.DataFrame({"time": [5, 6, 7], heading: [label.format(k) for k in range(3)], "status": [1, 0, 1]})
    pd.testing.assert_frame_equal(read(tmp_path, table.to_csv(sep=separator, index=False).encode()), table)


DATED = pd.DataFrame(
    {
        "id": [1, 2, 3],
        "entered": pd.to_datetime(["2019-01-02", "2019-03-04", "2019-05-06"]),
        "left": pd.to_datetime(["2020-01-31", None, "2020-07-08"]),
    }
)


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y"])
def test_one_date_shows_the_order_of_all(spelling, tmp_path):
    table = read(tmp_path, DATED.to_csv(index=False, date_format=spelling).encode())
    pd.testing.assert_frame_equal(table, DATED, check_dtype=False)


@pytest.mark.parametrize(("spelling", "dayfirst"), [("%d/%m/%Y", True), ("%m/%d/%Y", False)])
def test_dates_that_could_be_either_need_dayfirst(spelling, dayfirst, tmp_path):
    content = DATED[["id", "entered"]].to_csv(index=False, date_format=spelling).encode()
    with pytest.warns(bf.DataWarning, match="'entered' has dates whose day and month cannot be told apart.*dayfirst="):
        assert read(tmp_path, content).entered.tolist() == DATED.entered.dt.strftime(spelling).tolist()
    assert read(tmp_path, content, dayfirst=dayfirst).entered.tolist() == DATED.entered.tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/13/2019 1:30 PM", "2019-01-13 13:30"),
        ("13JAN2019:13:30:05", "2019-01-13 13:30:05"),
        ("13/01/2019 13:30:05,5+02", "2019-01-13 11:30:05.5"),
        ("Sun, 13 janv. 2019 13:30 GMT", "2019-01-13 13:30"),
    ],
)
def test_a_column_may_mix_spellings_and_times_of_day(text, expected, tmp_path):
    table = read(tmp_path, f"id\tseen\n1\t2019/02/03\n2\t{text}\n".encode())
    assert table.seen.tolist() == [pd.Timestamp("2019-02-03"), pd.Timestamp(expected)]


@pytest.mark.parametrize("code", ["1.2.10", "2019-01-02-03", "01-2019-03", "123-45-6789", "10.1.1.1", "13 Jan 13:30"])
def test_a_code_is_no_date(code, tmp_path):
    assert read(tmp_path, f"id,code\n1,{code}\n".encode()).code.tolist() == [code]


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(version, tmp_path):
    table = DATED.assign(arm=pd.Categorical(["b", "a", "b"], ["b", "a"], ordered=True), site=["Site 1", "x", "y"])
    table.to_stata(tmp_path / "table.dta", write_index=False, version=version, convert_dates={"left": "td"})
    got = bf.read_table(tmp_path / "table.dta")
    pd.testing.assert_frame_equal(got.astype(table.dtypes[["id", "entered", "left"]]), table)


def test_stata_numbers_with_a_few_labels_stay_numbers(tmp_path):
    table = pd.DataFrame({"age": [50, 99, 61], "stage": [1, 2, 3], "sex": [0, 1, 1]})
    labels = {"age": {99: "unknown"}, "stage": {1: "early", 2: "late", 3: "late"}, "sex": {0: "male", 1: "female"}}
    table.to_stata(tmp_path / "table.dta", write_index=False, value_labels=labels)
    with pytest.warns(bf.DataWarning, match="'age', 'stage' have labels for some values only"):
        got = bf.read_table(tmp_path / "table.dta")
    assert got.to_dict("list") == table.to_dict("list") | {"sex": ["male", "female", "female"]}


def test_sas():
    iris = bf.read_table(FILES / "iris.sas7bdat.gz")
    assert iris.shape == (150, 5)
    assert iris.iloc[0].tolist() == [5.1, 3.5, 1.4, 0.2, "setosa"]


def test_a_sas_file_that_pandas_misreads_is_refused():
    with pytest.raises(bf.DataError, match="cannot make out its columns"):
        bf.read_table(FILES / "nameless.sas7bdat.gz")


def test_sas_transport_keeps_zeros_and_last_rows():
    table = bf.read_table(FILES / "table.xpt")
    assert table.status.tolist() == [1, 0, 0, 1]
    assert table.site.fillna("missing").tolist() == ["Zürich", "Site 1", "missing", "Nîmes"]
    assert bf.read_table(FILES / "blank.xpt").t.tolist() == [1, 2, 3]
