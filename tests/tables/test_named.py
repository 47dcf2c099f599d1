"""Tables for a solution whose states are q and s."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest

from hjb_lightning.cli import main

X = np.array([[0.5, -0.25], [0.3, 0.75], [0.0, 1.0]])
ROWS, SWAPPED = "0.5,-0.25\n0.3,0.75\n0,1\n", "-0.25,0.5\n0.75,0.3\n1,0\n"
FRAME = pd.DataFrame({"id": ["007", "=1+1", "Zoë"], "s": X[:, 1], "q": X[:, 0]}, index=[7, 5, 6])


@pytest.fixture(autouse=True)
def stored(named):
    named.save("named.hjb")


def status(content, *options, output="out.csv"):
    if content is not None:
        Path("in").write_text(content, encoding="utf-8")
    return main(["predict", "named.hjb", "in", output, *options])


@pytest.mark.parametrize(
    "content",
    [
        *(f"{header}\n{SWAPPED}" for header in ["s,q", "X_1,X_0", "x[1],x[0]", "S (%),Q", "x2,x1"]),
        *(f"{title}\ns,q\n{SWAPPED}" for title in ["As of,2026-12-21", "Scenario,3", "Plan 2026"]),
        "Scenario,3,4\nname,s,q\na,-0.25,0.5\nb,0.75,0.3\nc,1,0\n",
        "s,q\n(bp),(lots)\n" + SWAPPED,
        "2y,10y\n" + ROWS,
        "# s,q\n" + SWAPPED + "# the end\n",
        "# made today\n# s q\n" + SWAPPED.replace(",", " "),
        pd.DataFrame(X).to_csv(),
        pd.DataFrame(X).to_csv(index=False),
        pd.DataFrame(X).rename_axis("id").to_csv(),
        "id,q,s\n1,50%,-25%\n2,30 %,75%\n3,0%,100%\n",
        "id,a,b\n1,0.5,-0.25\n2,0.3,0.75\n3,0,1\n",
        "id,q,s\na,0.5,-0.25\nb,0.3,0.75\nc,0,1\nTotal,0.8,1.5\n",
    ],
)
def test_a_file_gives_the_result_of_a_clean_one(named, content):
    assert status(content) == 0
    found = pd.read_csv("out.csv")
    assert (found[["q", "s"]].to_numpy() == X).all()
    assert found[["buy", "hedge"]].to_numpy() == pytest.approx(named.control(X))
    assert found["gradient_s"].to_numpy() == pytest.approx(named.gradient(X)[:, 1])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id,q\n" + ROWS, "no column s"),
        ("id,a\n" + ROWS, "beside the label id"),
        ("q,s,q\n1,2,3\n", "2 columns are called q"),
        ("0,1\n" + ROWS, "--header"),
        ("s q\na 0.5 0.1\n", "fewer cells"),
        ("id q s note\n1 0.5 0.1 7\n2 0.5 7\n", "row 3: 3 cells"),
        ("q,s\n" + ROWS + "q,s\n" + ROWS, "row 5, column 1"),
        ("PK\x03\x04 and no more", "not a whole .xlsx"),
        ("PAR1 and no more", "not a whole Parquet"),
    ],
)
def test_a_doubtful_file_gets_its_cause_named(content, words, capsys):
    assert status(content) == 2
    assert words in capsys.readouterr().err and not Path("out.csv").exists()


def test_what_was_read_and_skipped_is_said(capsys):
    assert status("name,b,a,value\nx,0.1,0.2,old\nTotal,0.1,0.2\n", "--columns", "a", "b") == 0
    said = capsys.readouterr().out
    assert "q from column 3 (a), s from column 2 (b)" in said and "Skipped row 3" in said
    assert list(pd.read_csv("out.csv"))[:5] == ["name", "input_value", "q", "s", "value"]
    for option, rows in ("--header", 3), ("--no-header", 4):
        assert status("0,1\n" + ROWS, option) == 0 and len(pd.read_csv("out.csv")) == rows


def test_a_workbook_keeps_its_text_and_dates(named):
    book, day = openpyxl.Workbook(), datetime.datetime(2026, 12, 21)
    for row in [["As of", day], [], ["day", *FRAME], *([day, *row] for row in FRAME.to_numpy())]:
        book.active.append(row)
    book.active["B5"].data_type = "s"
    book.save("in")
    assert status(None, output="out.XLSX") == 0
    with Path("out.XLSX").open("rb") as file:
        days, ids, _, _, values, *_ = openpyxl.load_workbook(file).active.iter_cols(min_row=2)
    assert [(cell.value, cell.data_type) for cell in ids] == [(text, "s") for text in FRAME["id"]]
    assert days[0].value == day and [cell.value for cell in values] == pytest.approx(named.value(X))


def test_parquet_keeps_its_types_and_each_output_is_what_its_name_says(named, capsys):
    frame = FRAME.assign(lots=np.int16([1, 2, 3])).reset_index(drop=True)
    frame.to_parquet("in")
    assert [status(None, output=name) for name in ("o.parquet", "o.NPY", "o.tsv", "o.xls")] == [
        0,
        0,
        0,
        2,
    ]
    found = pd.read_parquet("o.parquet")
    assert found[["id", "lots"]].equals(frame[["id", "lots"]])
    for values in found["value"], np.load("o.NPY")[:, 2], pd.read_csv("o.tsv", sep="\t")["value"]:
        assert list(values) == pytest.approx(named.value(X))
    frame.assign(q=[0.1, None, 0.2]).to_parquet("in")
    assert status(None) == 2 and "row 1 (from 0), column q" in capsys.readouterr().err


def test_a_data_frame_goes_by_name_and_comes_back(named, solved):
    assert named.value(FRAME).to_dict() == dict(zip([7, 5, 6], named.value(X), strict=True))
    assert named.control(FRAME).equals(pd.DataFrame(named.control(X), [7, 5, 6], ["buy", "hedge"]))
    whole = named.predict(FRAME)
    assert whole[list(FRAME)].equals(FRAME) and whole["value"].equals(named.value(FRAME))
    assert named.value({"s": -0.25, "q": 0.5}) == named.value(FRAME.loc[7]) == named.value(X[0])
    with pytest.raises(ValueError, match="no column s"):
        named.value(FRAME.rename(columns={"s": "signal"}))
    with pytest.warns(UserWarning, match="a as q, b as s"):
        named.value(pd.DataFrame(X, columns=["a", "b"]))
    # With no names, programs get the array that they always got.
    assert (
        solved.control(FRAME.rename(columns={"q": "x_0", "s": "x_1"}))[:, 0]
        == named.control(X)[:, 0]
    ).all()


def test_a_served_model_reads_a_data_frame_by_name(named):
    import mlflow.pyfunc

    from hjb_lightning.serving import save_model

    save_model(named, Path("model"))
    model = mlflow.pyfunc.load_model("model")
    assert model.predict(FRAME)["value"].equals(named.value(FRAME))
    assert (model.predict(X)["value"] == named.value(X)).all()


@pytest.mark.parametrize("later", ["plain", '"quoted"'])
@pytest.mark.parametrize("count", [200, 20_000])
def test_a_quote_that_is_left_open_drops_no_rows(later, count, capsys):
    rows = ["0.5,0.1,plain"] * count
    rows[149], rows[180] = '0.5,0.1,"open', f"0.5,0.1,{later}"
    assert status("\n".join(["q,s,note", *rows])) == 2
    assert "row 151: a quote is not closed" in capsys.readouterr().err
    assert not Path("out.csv").exists()


def test_text_may_span_lines_and_is_doubted_only_if_they_look_like_points(capsys):
    assert status('q,s,note\n0.5,0.1,"a\nb, ""c"""\n0.3,0.1,"d" \n') == 0
    assert list(pd.read_csv("out.csv")["note"]) == ['a\nb, "c"', "d"]
    assert "Warning" not in capsys.readouterr().out
    assert status('q,s,note\n0.1,0.1,x\n0.5,0.1,"a\n0.4,0.1,b\n0.3,0.1,12"\n') == 0
    assert capsys.readouterr().out.count("one row of lines 3 to 5") == 1


def test_a_workbooks_numbers_and_dates_stay_so_in_parquet(monkeypatch):
    monkeypatch.setattr("hjb_lightning.tables.points.ROWS", 2)  # the last piece decides some types
    day = datetime.datetime(2026, 12, 21, 9, 30)
    carried = {
        "lots": [1, None, 3],
        "size": [1, 2, 2.5],
        "day": [None, None, day],
        "open": [True, False, True],
        "mixed": [1, 2, "n/a"],
        "code": ["007", "8", None],
    }
    book = openpyxl.Workbook()
    for row in [["q", "s", *carried], *zip(*X.T, *carried.values(), strict=True)]:
        book.active.append(row)
    book.save("in")
    assert status(None, output="out.parquet") == 0
    table = pyarrow.parquet.read_table("out.parquet", columns=list(carried))
    assert table.to_pydict() == carried | {"mixed": ["1", "2", "n/a"]}
    assert list(map(str, table.schema.types[:4])) == ["int64", "double", "timestamp[us]", "bool"]
