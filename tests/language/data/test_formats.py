"""Workbooks, gzip and Parquet; the formats that are refused; and the limits once unpacked."""

import bz2
import datetime
import gzip
import io
import pickle
import random
import struct
import zipfile

import openpyxl
import pytest

import ncmodel as nc
from ncmodel.language import limits
from ncmodel.language.data import TableOptions, read_data

ROWS = [["item", "cost", "share"], ["Corn", 1.234, 0.5], ["=Soy", 1200, "25%"], ["Oats", 3e-7, None]]
COST = [1.234, 1200, 3e-7]


def workbook(path, corner=(1, 1), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                cell = sheet.cell(corner[0] + i, corner[1] + j, value)
                cell.data_type = "s" if value == "=Soy" else cell.data_type
    book.save(path)
    return path


def repacked(path, name, change):
    with zipfile.ZipFile(path) as archive:
        parts = {each: archive.read(each) for each in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for each, content in parts.items():
            archive.writestr(each, change(content) if each == name else content)
    return path


@pytest.mark.filterwarnings("error")
def test_a_sheet_is_found_and_read_exactly(tmp_path):
    path = workbook(
        tmp_path / "a.xlsx", (3, 2), Cover=[["Feed prices"]], Data=[["Prices"], [], *ROWS, [], ["Draft"]]
    )
    table = read_data(path)
    assert table.member("cost").tolist() == table.select((slice(None), 1)).tolist() == COST
    assert table.axes[0].labels().names == ["Corn", "=Soy", "Oats"]
    with pytest.raises(nc.DataError, match=r"a\.xlsx, sheet 'Data', row 6, column D \('share'\): '0.5'"):
        table.member("share")


def test_of_several_tables_one_must_be_picked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = [["day", 2023, 2024], [datetime.date(2024, 1, 2), 1.5, True], [datetime.date(2024, 1, 3), 2.5, 4]]
    workbook("a.xlsx", Feeds=ROWS, Days=days)
    for data in ('read("a.xlsx", sheet="days")', 'read("a.xlsx", sheet=1)', '"a.xlsx".Days'):
        assert nc.parse(f'data T = {data}\nminimize T["2024-01-03", "2023"]').objective.value == 2.5
    with pytest.raises(nc.DataError, match="several sheets: 'Feeds', 'Days'.*sheet="):
        nc.parse('data T = "a.xlsx"\nminimize sum(T.cost)')
    with pytest.raises(nc.DataError, match="Did you mean 'Feeds'"):
        read_data(tmp_path / "a.xlsx", TableOptions(sheet="Feed"))


def test_a_formula_is_its_saved_value(tmp_path):
    path = workbook(tmp_path / "a.xlsx", S=[["a", "b"], [1, 5], [2, "=A3*4"]])
    with pytest.raises(nc.DataError, match="row 3, column B .*formula has no saved value"):
        read_data(path).member("b")
    repacked(
        path,
        "xl/worksheets/sheet1.xml",
        lambda xml: xml.replace(b"<v />", b"<v>8</v>").replace(b"<v></v>", b"<v>8</v>"),
    )
    assert read_data(path).member("b").tolist() == [5, 8]


def test_gzip_and_parquet(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress("item;cost\nMaïs;1,5\nSoy;2\n".encode()))
    assert read_data(tmp_path / "a.csv.gz").member("cost").tolist() == [1.5, 2]
    pytest.importorskip("pyarrow")
    frame = pytest.importorskip("pandas").DataFrame({"cost": COST, "n": [1, None, 2], "item": list("abc")})
    frame.set_index("item").to_parquet(tmp_path / "a.parquet")
    table = read_data(tmp_path / "a.parquet")
    assert table.member("cost").tolist() == COST and table.axes[0].labels().names == list("abc")
    assert read_data(tmp_path / "a.parquet", TableOptions(gaps="drop")).member("n").tolist() == [1, 2]
    with pytest.raises(nc.DataError, match=r"row 2, column 3 \('n'\): the cell is empty"):
        table.member("n")


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.xls", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(500), "Excel workbook"),
        ("a.xls", b"<html><table><tr><td>1", "HTML"),
        ("a.ods", b"PK\x03\x04", "OpenDocument"),
        ("a.json", b"[1, 2,\n3, 4]", "JSON"),
        ("a.txt", b'{"a": [1, 2]}', "JSON"),
        ("a.json.gz", gzip.compress(b"[1, 2]"), "JSON"),
        ("a.csv.bz2", bz2.compress(b"1,2"), "bzip2"),
        ("a.dat", pickle.dumps([1.0, 2.0]), "pickle"),
        ("a.h5", b"\x89HDF\r\n", "HDF5"),
        ("a.bin", random.Random(0).randbytes(3000), "not text"),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_other_formats_are_refused_by_name(tmp_path, name, content, kind):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(nc.DataError, match=kind):
        read_data(tmp_path / name)


def test_damaged_files_meet_only_our_errors(tmp_path):
    rng, stream = random.Random(0), io.BytesIO()
    workbook(stream, S=ROWS)
    for name, content in (("a.xlsx", stream.getvalue()), ("a.csv.gz", gzip.compress(b"a,cost\n1,2\n" * 9))):
        for cut in [rng.randrange(20, len(content) - 8) for _ in range(8)]:
            (tmp_path / name).write_bytes(content[:cut])
            with pytest.raises(nc.DataError, match=f"{name} is damaged"):
                read_data(tmp_path / name)


def test_the_limits_count_unpacked_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREELY_UNPACKED_BYTES", 100_000)
    monkeypatch.setattr(limits, "FREE_WORKBOOK_BYTES", 100_000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"0,0\n" * 1_000_000))
    book = repacked(
        workbook(tmp_path / "a.xlsx", S=ROWS), "xl/styles.xml", lambda xml: xml + b" " * 4_000_000
    )
    for path in (tmp_path / "a.csv.gz", book):
        with pytest.raises(nc.DataError, match="unpacks to"):
            read_data(path)
    content = book.read_bytes()
    size = zipfile.ZipFile(book).getinfo("xl/styles.xml").file_size
    book.write_bytes(content.replace(struct.pack("<I", size), struct.pack("<I", 100)))
    with pytest.raises(nc.DataError, match="damaged.*CRC"):  # a false size is not believed
        read_data(book)
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    parquet.write_table(arrow.table({"a": arrow.repeat(0.0, 1_000_000)}), tmp_path / "a.parquet")
    with pytest.raises(nc.DataError, match="unpacks to"):
        read_data(tmp_path / "a.parquet")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'<row r="4"', b'<row r="2000000000"', "passes the limit"),
        (b"<worksheet", b'<!DOCTYPE w [<!ENTITY a "aaaa">]><worksheet', "entities"),
    ],
)
def test_a_small_workbook_cannot_ask_for_much(tmp_path, old, new, message):
    path = repacked(
        workbook(tmp_path / "a.xlsx", S=ROWS), "xl/worksheets/sheet1.xml", lambda x: x.replace(old, new)
    )
    with pytest.raises(nc.DataError, match=message):
        read_data(path)
