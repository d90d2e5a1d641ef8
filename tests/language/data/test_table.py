import warnings

import numpy as np
import pytest

from ncmodel import DataError, NcmodelWarning
from ncmodel.language.data import TableOptions, read_data

PRICE, COUNT = [1234.5, -2.25, 0.125], [3, 1200, 7]
CLEAN = "date,name,price,count\n2024-01-02,Café,1234.5,3\n2024-02-03,B,-2.25,1200\n2024-03-13,C,0.125,7\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
MATRIX = "1.5,2\n3,-4.25\n1000,6\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, TableOptions(**options))

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", ",,\n", "\n,,,\n", "\n \n")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", " ", " , ", "   ")),
        *(
            top + CLEAN
            for top in ("Sales\n", "Sales, 2024\n\n", "Sales,,,\n,,,\n", "2024\n", "sep=,\n", '# a "note\n')
        ),
        "Exported,2024-04-01\nRows,3\n\n" + CLEAN,
        ",,money,stock\n" + CLEAN,
        CLEAN.replace("count\n", "count\n,,(EUR),[1]\n"),
        CLEAN.replace("Café", '"a, ""b""\nc"'),
        CLEAN.replace("Café", '5" pipe'),
        CLEAN.replace("Café", "a;b;c"),
        CLEAN.replace("2024-01-02", "#12"),
        CLEAN.replace("price,count", " Price , COUNT"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("1200", '"1,200"'),
        *(
            CLEAN.replace("-2.25", cell)
            for cell in ("−2.25", "(2.25)", "2.25-", "-225E-2", "-２.２５", "-.225D+1")
        ),
        "\n".join(",".join(f'"{cell}"' for cell in row.split(",")) for row in CLEAN.split()),
        SEMICOLONS,
        SEMICOLONS.replace(";", "\t").encode("utf-16"),
        SEMICOLONS.replace("1234", "1.234").replace("1200", "1.200"),
        SEMICOLONS.replace("1234", "1\u00a0234").encode("cp1252"),
        SEMICOLONS.replace("2024-01-02", "02.01.2024"),
    ],
)
def test_every_way_of_saving_gives_the_same_columns(read, content):
    table = read(content)
    assert table.member("price").tolist() == PRICE
    assert table.member("count").tolist() == COUNT
    assert table.select((slice(None), slice(2, 4))).T.tolist() == [PRICE, COUNT]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        MATRIX,
        "A title\n" + MATRIX,
        "A title,\n,\n" + MATRIX,
        "x,y\n" + MATRIX,
        "Run 7 of 12\n" + MATRIX.replace(",", " "),
        "# x y\n" + MATRIX.replace(",", " "),
        MATRIX.replace(",", " ").replace(".", ","),
        MATRIX.replace(",", ";").replace(".", ","),
        MATRIX.replace("\n", ",\n"),
        MATRIX.replace("\n", "\n# 7,8\n"),
    ],
)
def test_matrices(read, content):
    assert read(content).whole().tolist() == [[1.5, 2], [3, -4.25], [1000, 6]]


@pytest.mark.parametrize(
    "content", ["1.5\n2\n", "y\n1.5\n2", "y\n1,5\n2\n", "1,5;\n2;\n", '"1,5"\n"2"\n', "y,\n1.5,\n2,\n"]
)
def test_one_column_is_a_vector(read, content):
    assert read(content).whole().tolist() == [1.5, 2]


@pytest.mark.parametrize(
    "cell", ["", "n/a", "NaN", "#DIV/0!", "ca. 5", "12 kg", "5%", "1_0", "1e999", "10²", "1.2.3"]
)
@pytest.mark.parametrize("line", [3, 5])
def test_a_bad_cell_is_an_error_only_in_a_column_that_is_used(read, cell, line):
    rows = ["Title", "name,price,count", "A,1.5,1", "B,2.5,2", "C,3.5,3"]
    rows[line - 1] = f"X,{cell},{line - 2}"
    table = read("\n".join(rows))
    assert table.member("count").tolist() == [1, 2, 3]
    with pytest.raises(DataError, match=rf"t\.csv, line {line}, column 2 \('price'\)"):
        table.member("price")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1.234;1\n2.500;2\n", r"line 2, column 1 .*ambiguous"),
        ('a,b\n"1,234",1\n5,2\n', r"line 2, column 1 .*ambiguous"),
        ("a\tb\n1,234\t1\n", r"line 2, column 1 .*ambiguous"),
        ('a,b\n1.234,"3,4"\n', r"line 2, column 1 .*ambiguous"),
        ("a;b\n1,5;1\n2.5;2\n", r"line 3, column 1 .*decimal mark"),
        ("a,b\n1,5,2\n3,4\n", r"line 2, column 3: this row has 3 cells"),
        ("1,2\n3\n4,5\n", r"line 2, column 2"),
        ("1,2\n3,4,5\n6,7\n", r"line 2, column 3"),
        ("1.5,\n3,4\n5,6\n", r"line 1, column 2: the cell is empty"),
        (",2\n3,4\n5,6\n", r"line 1, column 1: the cell is empty"),
        ("abc,2\n3,4\n5,6\n", r"line 1, column 1: 'abc' is not a number"),
        ("n/a\n1\n2\n", r"line 1, column 1"),
        ('y\n1\n""\n2\n', r"line 3, column 1 .*the cell is empty"),
        ("1,2\n#N/A,3\n4,5\n", r"line 2, column 1"),
        ("a,b\n1,2\n\na,b\n3,4\n5,6\n", r"line 4, column 1"),
        ('a,b\n1,2\n3,"4\n5,6\n', r"line 3: a quote is never closed"),
        ("name,a\nA,1\nB,2\nTotal,3\n", r"line 4: 'Total' looks like a row of totals"),
        (",a,b\n0,1.5,2\n1,3,4\n", r"first column has no name"),
        ("a,b\n", "no rows of data"),
        (" \n", "is empty"),
        (b"PK\x03\x04....", "export the sheet as CSV"),
    ],
)
def test_nothing_is_guessed(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content).whole()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("y\n1,5\n2,25\n", [1.5, 2.25]),
        ("0,1\n0.5,2\n", [[0, 1], [0.5, 2]]),
        ("1\n2\n\n3\n4\n", [1, 2, 3, 4]),
        ("Title\ny\n1\n2\n", [1, 2]),
    ],
)
def test_a_likely_reading_is_announced(read, content, expected):
    with pytest.warns(NcmodelWarning, match=r"t\.csv, line \d"):
        assert read(content).whole().tolist() == expected


def test_options_settle_every_doubt(read):
    with warnings.catch_warnings(action="error"):
        assert read("a;b\n1.234;1\n", decimal=",").whole().tolist() == [[1234, 1]]
        assert read("a;b\n1.234;1\n", decimal=".").whole().tolist() == [[1.234, 1]]
        assert read("1,5\n2,25\n", decimal=",").whole().tolist() == [1.5, 2.25]
        assert read("1,5\n2,25\n").whole().tolist() == [[1, 5], [2, 25]]
        assert read("2021,2022\n1,2\n", header=True).member("2022").tolist() == [2]
        assert read("9,9\n1,2\nTotal,2\n", skip=1, skip_footer=1).whole().tolist() == [[1, 2]]
        assert read("n,a\nTotal,2\n", skip_footer=0).member("a").tolist() == [2]


@pytest.mark.parametrize(
    ("name", "code"), [("größe", "cp1252"), ("цена", "cp1251"), ("价格", "gbk"), ("価格", "cp932")]
)
def test_a_column_is_found_in_any_code_page(read, name, code):
    assert read(f"a,{name}\n1,2\n".encode(code)).member(name).tolist() == [2]


def test_a_missing_or_repeated_name(read):
    with pytest.raises(DataError, match="Did you mean 'price'"):
        read(CLEAN).member("prise")
    with pytest.raises(DataError, match="columns 1 and 2 are both named"):
        read("a,a\n1,2\n").member("a")


@pytest.mark.parametrize("separator", [",", ";"])
def test_a_long_file_is_exact_and_counts_its_own_lines(read, separator):
    numbers = np.random.default_rng(0).standard_normal((12_000, 2))
    rows = [f"n{i},{a!r},{b!r}" for i, (a, b) in enumerate(numbers.tolist())]
    rows[5] = rows[5].replace("n5", '"two\nlines"')
    rows[11_000] = rows[11_000].rpartition(",")[0] + ","
    text = "name,a,b\n\n" + "\n".join(rows)
    table = read(text if separator == "," else text.replace(",", ";").replace(".", ","))
    assert np.array_equal(table.member("a"), numbers[:, 0])
    with pytest.raises(DataError, match="line 11004, column 3"):
        table.member("b")


@pytest.mark.parametrize("rows", [1, 100_000])
def test_true_and_false_are_one_and_zero(read, rows):
    table = read("age,left\n" + "31,True\n45,FALSE\n" * rows)
    assert table.member("left").tolist() == [1, 0] * rows


@pytest.mark.parametrize("content", ["age\n31\nTRUE\n45\n", "True\nFalse\nTrue\n"])
def test_a_stray_truth_value_is_no_number(read, content):
    with pytest.raises(DataError):
        read(content).whole()
