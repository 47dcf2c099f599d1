import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hjb_lightning.cli import main
from hjb_lightning.tables import points

POINTS = [[0.5, -0.25], [0.125, 0.75], [3.0, 0.0]]
CLEAN = "0.5,-0.25\n0.125,0.75\n3,0\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def predicted(saved, content, *options):
    Path("in.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert main(["predict", saved, "in.csv", "out.csv", *options]) == 0
    with Path("out.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.filterwarnings("ignore:The point")
def test_the_output_holds_the_solution_and_flags_outsiders(solved, saved, capsys):
    rows = predicted(saved, CLEAN)
    assert [float(row["value"]) for row in rows] == pytest.approx(solved.value(POINTS))
    assert [float(row["control_1"]) for row in rows] == pytest.approx(solved.control(POINTS)[:, 1])
    assert [float(row["gradient_0"]) for row in rows] == pytest.approx(
        solved.gradient(POINTS)[:, 0]
    )
    assert [row["inside"] for row in rows] == ["1", "1", "0"]
    assert "1 points lie outside" in capsys.readouterr().err


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n" + CLEAN,
        "Points for 2026, second try\n\na,b\n" + CLEAN,
        "Report 7\n" + CLEAN,
        "x_1,x_0\n-0.25,0.5\n0.75,0.125\n0,3\n",
        ("a,b\n" + CLEAN).encode("utf-8-sig"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        SEMICOLONS,
        "sep=;\na;b\n" + SEMICOLONS,
        CLEAN.replace("\n", "\r\n\r\n,\r\n"),
        CLEAN.replace("\n", ",\r"),
        CLEAN.replace(",", "   ").replace("-", "\N{MINUS SIGN}"),
        '"0,5","-0,25"\n"0,125","0,75"\n3,0',
    ],
)
def test_files_as_people_save_them(saved, content):
    assert predicted(saved, content) == predicted(saved, CLEAN)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN + "0.1,oops\n", "row 4, column 2"),
        ("0.1,oops\n" + CLEAN, "row 1, column 2"),
        (CLEAN + "0.1\n", "row 4, column 2: the cell is empty"),
        ("#N/A,0\n" + CLEAN, "row 1, column 1"),
        (CLEAN + "nan,0\n", "row 4, column 1"),
        (CLEAN + "1,2,3\n", "row 4: 3 cells"),
        (SEMICOLONS + "1.234;0\n", "row 4, column 1.*decimal mark"),
        ("1,2,3\n", "--columns"),
        ("", "no rows"),
        ("name,a,b\nJosé,0,0\n".encode("cp1252"), "row 2.*--encoding"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_overwritten(saved, content, words, capsys):
    Path("in.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    Path("out.csv").write_text("earlier")
    assert main(["predict", saved, "in.csv", "out.csv"]) == 2
    assert re.search(words, capsys.readouterr().err)
    assert Path("out.csv").read_text() == "earlier"


def test_carried_text_stays_text(saved):
    rows = predicted(
        saved, '@name,id,b,a\n=1+1,7,0.1,0.2\n"Zoë, ""Z""",-8,0.3,0.4\n', "--columns", "a", "b"
    )
    assert [(row["'@name"], row["id"], row["x_0"]) for row in rows] == [
        ("'=1+1", "7", "0.2"),
        ('Zoë, "Z"', "-8", "0.4"),
    ]


def test_npy_goes_through_in_pieces(solved, saved, monkeypatch):
    monkeypatch.setattr(points, "ROWS", 64)
    x = np.asfortranarray(np.random.default_rng(0).uniform(-1, 1, (1000, 2)))
    np.save("in.npy", x)
    assert main(["predict", saved, "in.npy", "out.npy"]) == 0
    expected = np.column_stack(
        [x, solved.value(x), solved.control(x), solved.gradient(x), np.ones(1000)]
    )
    assert np.load("out.npy") == pytest.approx(expected)
    assert main(["predict", saved, "in.npy", "in.npy"]) == 2


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["csv", "utf-16", "npy"]),
    st.lists(
        st.tuples(
            st.integers(0, 200),
            st.integers(0, 3),
            st.binary(max_size=3)
            | st.sampled_from([b'"', b";", b",", b"\n", b"e999", b"99999999999"]),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_a_mangled_file_gives_numbers_or_a_message(saved, capsys, kind, edits):
    np.save(array := io.BytesIO(), POINTS)
    text = ("a,b\n" + CLEAN).encode("utf-16" if kind == "utf-16" else "utf-8")
    content = bytearray(array.getvalue() if kind == "npy" else text)
    for place, length, new in edits:
        start = place % len(content)
        content[start : start + length] = new
    (source := Path("in.npy" if kind == "npy" else "in.csv")).write_bytes(content)
    Path("out.npy").unlink(missing_ok=True)
    code, message = main(["predict", saved, str(source), "out.npy"]), capsys.readouterr().err
    if code == 0:
        assert np.isfinite(np.load("out.npy")[:, :2]).all()
    else:
        assert code == 2 and source.name in message and not Path("out.npy").exists()
