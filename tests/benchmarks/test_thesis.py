"""The rerun of the thesis's tables says what happened, also at a cap and without data."""

import pytest

from tests.benchmarks import thesis
from tests.benchmarks.suite import data


def last_row(capsys, *arguments):
    thesis.main(list(arguments))
    return [cell.strip() for cell in capsys.readouterr().out.splitlines()[-1].strip("|").split("|")]


def test_the_variant_of_the_tables_is_near_the_published_count(capsys):
    row, published, ours = last_row(capsys, "svm", "--rows", "1000", "--variants", "tables")
    assert (row, published) == ("1000", "145") and 145 / 2 < int(ours) < 145 * 2


def test_a_cap_is_marked(capsys):
    cells = last_row(capsys, "lcqm-al", "--rows", "1e3", "--variants", "tables", "static", "--max-iters", "5")
    assert cells == ["1e3", "217", ">5"]


def test_missing_data_is_named_with_its_source(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(data, "DATA", tmp_path)
    (line,) = last_row(capsys, "trr", "--rows", "heart")
    assert "heart_scale.txt is missing" in line and "libsvmtools" in line


@pytest.mark.parametrize("arguments", [["boxmc"], ["qm", "--rows", "heart"]])
def test_an_unknown_table_or_row(capsys, arguments):
    with pytest.raises(SystemExit):
        thesis.main(arguments)
    assert "choose from" in capsys.readouterr().err
