"""What a solution gives once it is stored and exported."""

import numpy as np
import onnxruntime
import torch

import hjb_lightning as hjb


def assert_a_file_and_both_graphs_agree(solution, points, extras, names):
    """`names` are those of the graphs' first outputs, in order."""
    solution.save("swept.hjb")
    loaded, table = hjb.load("swept.hjb"), np.column_stack([points, *extras.values()])
    loaded.export("swept.onnx")
    loaded.export("swept.pt2")
    graph = onnxruntime.InferenceSession("swept.onnx").run(None, {"x": table})
    program = torch.export.load("swept.pt2").module()(torch.tensor(table))
    for number, name in enumerate(names):
        expected = getattr(solution, name)(points, **extras)
        for found in getattr(loaded, name)(points, **extras), graph[number], program[number]:
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)
