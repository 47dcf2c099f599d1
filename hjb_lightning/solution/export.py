"""A solution as a self-contained graph: ONNX or torch.export."""

import logging
import warnings
from importlib.util import find_spec
from pathlib import Path

import torch

from hjb_lightning.solution.answers import Answers
from hjb_lightning.solution.queries import Solution
from hjb_lightning.support import files


def export(solution: Solution, path: Path) -> torch.dtype:
    """Write .onnx or .pt2, with any batch size. Returns the graph's dtype, which is training's."""
    if path.suffix not in (".onnx", ".pt2"):
        raise ValueError(f"{path} must end in .onnx, or in .pt2 for torch.export.")
    if path.suffix == ".onnx" and not (find_spec("onnx") and find_spec("onnxscript")):
        raise ImportError("ONNX needs two more packages: pip install onnx onnxscript")
    snapshot = solution.snapshot
    graph = Answers(snapshot, snapshot.networks.blueprint.working_dtype(snapshot.dtype)).eval()
    example = snapshot.outline.example(3).to(snapshot.dtype)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(), files.replacing(path) as scratch:
        warnings.simplefilter("ignore")  # the exporters warn about their own internals
        program = torch.export.export(
            graph, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)
        )
        if path.suffix == ".pt2":
            torch.export.save(program, scratch)
        else:
            torch.onnx.export(
                program,
                f=scratch,
                input_names=["x"],
                output_names=graph.outputs,
                dynamic_shapes=({0: "batch"},),
                external_data=False,
                verbose=False,
            )
    return snapshot.dtype
