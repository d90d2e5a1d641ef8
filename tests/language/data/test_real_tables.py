"""Headers of numbers, totals, gaps, units, text and keys, as a model meets them."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import ncmodel as nc

pytestmark = pytest.mark.filterwarnings("error::ncmodel.NcmodelWarning")
FEEDS = "feed,kind,cost,fat\nCorn,grain,0.2,3.8\nSoy,meal,0.5,1\nBarley,grain,0.1,1.9\n"
GAPS = "day,a,b,note\nMon,1,,\nTue,2,20,late\nWed,n/a,30,\nThu,6,70,\n"
QUOTES = (
    "Price,Close,Close,Open,Open\nTicker,AB,CD,AB,CD\nDate,,,,\n2024-05-02,1.5,2.5,3,4\n2024-05-03,5,6,7,8\n"
)


@pytest.fixture
def value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def value(content, expression, options=""):
        Path("t.csv").write_text(content, encoding="utf-8")
        model = f'data T = read("t.csv", {options})\nminimize 0\nreport r = {expression}'
        return np.asarray(nc.parse(model).reports["r"].value).tolist()

    return value


@pytest.mark.parametrize(
    ("content", "expression", "expected"),
    [
        ("item,1,2,3\nA,40,60,75\nB,10,20,15\n", "sum(T[:, 1:], axis=0)", [50, 80, 90]),
        ("Part,1,2\nBolt,4,6\nNut,1,2\n", 'T["2"]', [6, 2]),
        ("Werk,1,2,3\nW1,9,6,7\nW2,1,5,3\n", "T[:, 1]", [9, 1]),
        ("state,1995,2000,2010\nEast,1.5,2.5,3.5\nWest,4,5,6\n", "T[:, 1:]", [[1.5, 2.5, 3.5], [4, 5, 6]]),
        ("Output\n\nregion,2019\nUp,2.5\nDown,7\n", "T[:, 1]", [2.5, 7]),
        ("Exported,2024\ncity,2021,2020,2019\nA,1,7,2\nB,3,3,8\n", "T[:, 1]", [1, 3]),
        (",1,2\n1,0,12\n2,12,0\n", "T[:, 1:]", [[0, 12], [12, 0]]),
        (",17,4,9\n17,0,1,2\n4,1,0,3\n9,2,3,0\n", "T[0, 1:]", [0, 1, 2]),
        ("id,400.5,401.3,402.9\n1,0.1,0.3,0.2\n2,0.4,0.2,0.1\n", "T[:, 1]", [0.1, 0.4]),
        ("name,age,2022,2023\nAl,30,5,6\nBo,41,7,8\n", "T.age", [30, 41]),
        (",Sales,,\nshop,2021,2022,2023\nA,5,2,3\nB,4,9,6\n", "T[:, 1]", [5, 4]),
        ("Day,3 Mo,1 Yr\n03/02/2024,5.5,4.8\n03/03/2024,5.4,4.9\n", 'T["3 Mo"]', [5.5, 5.4]),
        ("fund,2024-01,2024-02\nA,1,2\nB,3,5\n", 'T["2024-02"]', [2, 5]),
        ("asset,5%,95%\nA,-1.5,2\nB,-3,4\n", 'T["95%"]', [2, 4]),
        ("asset,mean,5%\nA,1.5,2\nB,3,4\n", "T.mean", [1.5, 3]),
        ("t,gdp,inf\n2001,3.5,2.8\n2002,1.5,1.6\n", "T.gdp + T.inf", [6.3, 3.1]),
        (QUOTES, "T.Close", [[1.5, 2.5], [5, 6]]),
        (QUOTES, 'T["Open", "CD"]', [4, 8]),
        (QUOTES, 'T.Close["2024-05-03", "CD"]', 6),
        ("Price,Close,Low\nTicker,AB,AB\nDate,,\n2024-05-02,1.5,1\n2024-05-03,5,4\n", "T.Close", [1.5, 5]),
        ("name,mass,cost\n,kg,EUR\nA,1,2\nB,3,5\n", "T.cost", [2, 5]),
        (",North,,South,\nname,low,high,low,high\nA,1,2,3,4\nB,5,7,6,9\n", 'T["South low"]', [3, 6]),
        ("n,In,,Out,\n,2023,2024,2023,2024\nA,1,2,3,4\nB,5,7,6,9\n", 'T["Out", "2024"]', [4, 9]),
        ("state,2010,2020,2015\nEast,1,2,3\nWest,4,9,6\n", 'T["2015"]', [3, 6]),
        # These first rows are data.
        ("1,2,3\n4,5,6\n7,8,9\n", "T[0]", [1, 2, 3]),
        ("A,40,60,75\nB,10,20,15\nC,5,90,7\n", "T[:, 1]", [40, 10, 5]),
        ("1950,2010\n1875,2200\n2040,1990\n", "T[0]", [1950, 2010]),
        ("2001,5\n2002,7\n2003,4\n", "T[:, 0]", [2001, 2002, 2003]),
    ],
)
def test_evidence_settles_a_header(value, content, expression, expected):
    assert value(content, expression) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    "content",
    [
        "0,1,2\n3,5,9\n5,6,1\n",
        "1,2,3,4\n40,60,75,25\n10,20,15,30\n",
        "2000,2005,2010\n1.5,2,3\n4,5,6\n",
        "400,410,420\n0.1,0.3,0.2\n0.4,0.1,0.2\n",
        "400.2,401.9,405.1\n0.1,0.3,0.2\n0.4,0.1,0.2\n",
        "Artikel,1,2,3\nSchraube,9,6,7\nMutter,1,5,3\n",
        "year,2020,2021\nSales,5,6\nCosts,3,1\n",
        "sample,450,380\nAsh,1.5,2\nOak,3,4\n",
    ],
)
def test_a_header_in_doubt_is_data_with_a_warning(value, content):
    with pytest.warns(nc.NcmodelWarning, match="line 1 .*header=True"):
        assert value(content, "rows(T)") == 3
    assert [value(content, "rows(T)", f"header={word}") for word in (True, False)] == [2, 3]


def test_a_row_of_words_under_the_header_may_be_data(value):
    content = "name,price\nAl,unknown\nBo,2\nCy,3\n"
    with pytest.raises(nc.DataError, match=r"line 2, column 2 .*header=2"):
        value(content, "T.price")
    assert value(content, "T.price", "header=2") == [2, 3]


@pytest.mark.parametrize(
    "last", ["Total,30,7", "Total load,30,7", "All sites,30,7", ",30,7", "Site total,30,", "SUM (MW),30.1,7"]
)
def test_a_row_of_totals_is_an_error_where_it_is_used(value, last):
    content = f"site,load,n\nA,10,3\nB,20,4\n{last}\n"
    with pytest.raises(nc.DataError, match="line 4: .* looks like a row of totals"):
        value(content, "T.load")
    assert value(content, "T.load[:-1]") == value(content, "T.load", 'totals="drop"') == [10, 20]
    assert len(value(content, "T.load", 'totals="keep"')) == 3


@pytest.mark.parametrize(
    ("rows", "kept"),
    [
        ("Total,30,7\nA,10,3\nB,20,4", [10, 20]),
        ("A,10,3\nB,20,4\nEurope,30,7", [10, 20]),
        ("A,1,3\nB,2,4\nSubtotal,3,7\nC,9,1", [1, 2, 9]),
    ],
)
def test_a_likely_total_is_announced(value, rows, kept):
    with pytest.warns(nc.NcmodelWarning, match="may be a row of totals"):
        value(f"site,load,n\n{rows}", "T.load")
    assert value(f"site,load,n\n{rows}", "T.load", 'totals="drop"') == kept


def test_ordinary_rows_and_notes_are_no_totals(value):
    assert value("site,load\nA,10\nB,20\nC,30\n", "T.load") == [10, 20, 30]
    assert value("site,load\nA,10\nB,20\nSummerville,30\n\nFrom the 2020 survey\n", "T.load") == [10, 20, 30]
    with pytest.warns(nc.NcmodelWarning, match="'Total' is the sum of the others"):
        value("site,a,b,Total\nA,1,2,3\nB,4,4,8\n", "T[:, 1:]")


@pytest.mark.parametrize(
    ("expression", "options", "expected"),
    [
        ("T.b[1:]", "", [20, 30, 70]),
        ("T[1:, 2]", "", [20, 30, 70]),
        ("T[:, 1:3][1::2].T", "", [[2, 6], [20, 70]]),
        ('T.b[T.b != ""]', "", [20, 30, 70]),
        ("T[:, 1:3]", 'gaps="drop"', [[2, 20], [6, 70]]),
        ("T.b", 'gaps="drop", gaps_in="b"', [20, 30, 70]),
        ('T["Thu", "a"] + rows(T)', 'gaps="drop"', 8),
        ("T.a", "gaps=-1", [1, 2, -1, 6]),
        ("T.a", 'gaps="mean"', [1, 2, 3, 6]),
        ("T.a", 'gaps="previous"', [1, 2, 2, 6]),
    ],
)
def test_a_gap_matters_only_where_it_is_used(value, expression, options, expected):
    assert value(GAPS, expression, options) == expected


@pytest.mark.parametrize(
    ("content", "expression", "options", "message"),
    [
        (GAPS, "T.a[1:]", "", r"line 4, column 2 \('a'\): 'n/a' is a missing value"),
        (GAPS, "T.b", 'gaps="previous"', r"line 2, column 3 \('b'\): the cell is empty"),
        (GAPS, 'T.note == "late"', "", "line 2, column 4 .* may or may not be"),
        ("a,b\n1,2\n3,4 kg\n5,6\n", "T.b", 'gaps="drop"', "'4 kg' is not a number"),
        ("a,b\nx,5%\ny,7\nz,6%\n", "T.b", "", "line 3.* other numbers are in '%'"),
        ("a,b\nx,$5\ny,€7\n", "T.b", "", "line 3.* other numbers are in '\\$'"),
        (FEEDS, 'T["Korn", "cost"]', "", "Did you mean 'Corn'"),
        (FEEDS, 'T["grain", "cost"]', 'key="kind"', "is there 2 times"),
        (FEEDS, "2 * T.kind", "", "'grain' is not a number"),
    ],
)
def test_a_fault_in_a_used_cell_is_named(value, content, expression, options, message):
    with pytest.raises(nc.DataError, match=message):
        value(content, expression, options)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("5.2%|-3 %|0|(1%)", [0.052, -0.03, 0, -0.01]),
        ("5,2%|100%", [0.052, 1]),
        ("$1,200|-$3.50|($4.00)|$ -|7", [1200, -3.5, -4, 0, 7]),
        ("1.234,50 €|-2,00 €", [1234.5, -2]),
        ("USD 12.5|13.5 USD", [12.5, 13.5]),
    ],
)
def test_percentages_and_currency(value, cells, expected):
    assert (
        value("name;v\n" + "".join(f"r{k};{c}\n" for k, c in enumerate(cells.split("|"))), "T.v") == expected
    )


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ('T.kind == "grain"', [1, 0, 1]),
        ('"Grain" != T.kind', [0, 1, 0]),
        ('T["Soy", "cost"]', 0.5),
        ('T[["Barley", "Corn"], "fat"]', [1.9, 3.8]),
        ('T["Corn", 2:]', [0.2, 3.8]),
        ('T["Corn"]', [0.2, 3.8]),
        ('T[T.kind == "meal", ["fat", "cost"]]', [[1, 0.5]]),
        ('(2 * T.cost)["Barley"]', 0.2),
        ('[T[f, "fat"] for f in T.feed if T[f, "kind"] == "grain"]', [3.8, 1.9]),
        ("[sum(T.fat[T.kind == k]) for k in unique(T.kind)]", [5.7, 1]),
        ('T.cost[T.kind == "grain" and not T.fat > 3 or T.feed == "Soy"]', [0.5, 0.1]),
        ('T[T.fat > 1.5].cost + T[T.fat > 1.5]["fat"]', [4, 2]),
        ("T.cost[T.feed[::-1]]", [0.1, 0.5, 0.2]),
    ],
)
def test_text_compares_and_serves_as_a_key(value, expression, expected):
    assert value(FEEDS, expression) == pytest.approx(np.array(expected))


def test_case_counts_only_where_it_may_tell_categories_apart(value):
    assert value("x,ok\n1,Yes\n2,yes \n5,NO\n", 'T.ok == "yes"') == [1, 1, 0]
    with pytest.warns(nc.NcmodelWarning, match="'AA' is not counted"):
        assert value("x,gene\n1,aa\n2,AA\n", 'T.gene == "aa"') == [1, 0]
    with pytest.warns(nc.NcmodelWarning, match="none of these cells is 'yes'"):
        assert value("x,ok\n1,Y\n2,N\n", 'T.ok == "yes"') == [0, 0]


def test_gaps_and_text_far_down_a_long_file(value):
    rows = [f"r{i},{'no' if i % 7 else 'yes'},{i}.5" for i in range(15_000)]
    rows[14_000] = "r14000,yes,"
    content = "id,ok,v\n" + "\n".join(rows)
    total = sum(i + 0.5 for i in range(0, 15_000, 7) if i != 14_000)
    assert value(content, '[sum(T.v[T.ok == "yes"]), T["r14999", "v"]]', 'gaps="drop"') == [total, 14999.5]


def test_a_data_frame_is_a_table_with_its_index_as_names():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"cost": [1, None, 3], "ok": ["yes", "no", "yes"]}, pd.Index(list("abc"), name="id"))
    model = (
        'data T = read("t.csv", gaps=0)\nvar x[rows(T)]\nminimize sum_squares(x - T.cost - (T.ok == "no"))'
    )
    problem = nc.parse(model, {"T": frame})
    with warnings.catch_warnings(action="error"):
        problem.solve()
    assert problem.var_dict["x"].to_pandas().to_dict() == pytest.approx({"a": 1, "b": 1, "c": 3}, abs=1e-6)
    assert frame.cost.isna().sum() == 1


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("x @ S.stock", 'x @ S[T.feed, "stock"]'),
        ("sum(x * (T.cost + S.stock))", "sum(x * (T.cost + S.stock[T.feed]))"),
        ("x[0] + T.cost @ S.stock", "x[0] + T.cost @ T.fat[::-1]"),
    ],
)
def test_two_tables_with_the_same_names_in_another_order(tmp_path, monkeypatch, wrong, right):
    monkeypatch.chdir(tmp_path)
    Path("t.csv").write_text(FEEDS)
    Path("s.csv").write_text("feed,stock\nCorn,5\nBarley,6\nSoy,9\n")
    head = 'data T = "t.csv"\ndata S = "s.csv"\nvar x[rows(T)]\nminimize '
    with pytest.warns(nc.NcmodelWarning, match="'Soy' meets 'Barley'"):
        nc.parse(head + wrong)
    nc.parse(head + right)
