"""Requests as MLflow's scoring server reads them."""

import json
from pathlib import Path

import mlflow.pyfunc
import pytest
from helpers import FIXTURES
from mlflow.exceptions import MlflowException
from mlflow.pyfunc import scoring_server

import hjb_lightning as hjb
from hjb_lightning.serving import save_model

X = [[0.5, -0.25], [0.3, 0.75]]
SWAPPED = [row[::-1] for row in X]


def served(solution):
    save_model(solution, Path("model"))
    model = mlflow.pyfunc.load_model("model")

    def ask(request):
        text, kind = (
            (request, "text/csv")
            if isinstance(request, str)
            else (json.dumps(request), "application/json")
        )
        answer = scoring_server.invocations(text, kind, model, model.metadata.get_input_schema())
        found = json.loads(answer.response)["predictions"]
        return found["value"] if isinstance(found, dict) else [row["value"] for row in found]

    return ask


@pytest.mark.parametrize("fixture", ["solved", "named"])
def test_every_form_of_request_gives_the_same(fixture, request):
    solution = request.getfixturevalue(fixture)
    ask, (first, second) = served(solution), solution.snapshot.outline.inputs
    records = [{second: b, first: a} for a, b in X]
    for asked in (
        {"inputs": X},
        {"instances": X},
        {"inputs": records},
        {"instances": records},
        {"inputs": {second: [-0.25, 0.75], first: [0.5, 0.3]}},
        {"dataframe_records": records},
        {"dataframe_split": {"columns": [second, first], "data": SWAPPED}},
        {"dataframe_split": {"data": X}},
        f"{second},{first}\n-0.25,0.5\n0.75,0.3\n",
    ):
        assert ask(asked) == pytest.approx(solution.value(X)), asked
    for asked, words in (
        ("0.5,-0.25\n0.3,0.75\n", "is no header"),
        ({"inputs": [records[0], {first: 0.1}]}, "names of the first"),
    ):
        with pytest.raises(MlflowException) as refusal:
            ask(asked)
        assert words in refusal.value.message and refusal.value.get_http_status_code() == 400
        assert isinstance(refusal.value, ValueError)


def test_extras_go_by_name_or_follow_the_state():
    solution = hjb.load(FIXTURES / "version_3_kinds.hjb")
    solution.snapshot.outline.names.states = []
    (row,) = solution.snapshot.outline.example(1).tolist()
    row[-1] = 1
    ask, wanted = served(solution), solution.value(row[:1], t=row[1], price=row[2], regime=1).item()
    for columns, data in (["regime", "price", "t", "x_0"], row[::-1]), (list("abcd"), row):
        assert ask({"dataframe_split": {"columns": columns, "data": [data]}}) == pytest.approx(
            [wanted]
        )
    assert ask({"inputs": [row]}) == pytest.approx([wanted])
