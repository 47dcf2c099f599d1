"""A solution as a self-contained graph: ONNX or torch.export."""

import warnings
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import torch

from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.formats.traced_sets import StoredAction
from hjb_lightning.solution.answers import Answers
from hjb_lightning.support import files
from hjb_lightning.support.logs import only_errors
from hjb_lightning.support.warning import warn

# ONNX Runtime has these in no other type.
ONLY_FLOAT32 = {"acos", "asin", "atan", "atan2", "cosh", "sinh", "softplus", "tan"}


def export(snapshot: Snapshot, path: Path) -> None:
    """Write .onnx or .pt2, with any batch size. The graph's dtype is training's."""
    if path.suffix not in (".onnx", ".pt2"):
        raise ValueError(f"{path} must end in .onnx, or in .pt2 for torch.export.")
    if path.suffix == ".onnx" and not (find_spec("onnx") and find_spec("onnxscript")):
        raise ImportError("ONNX needs two more packages: pip install onnx onnxscript")
    snapshot = replace(snapshot, holding=_holding_for(snapshot, path))
    graph = Answers(snapshot, snapshot.networks.blueprint.working_dtype(snapshot.dtype)).eval()
    example = snapshot.outline.example(3).to(snapshot.dtype)
    quiet = only_errors("torch.onnx", "onnxscript", "onnx_ir")
    with quiet, warnings.catch_warnings(), files.replacing(path) as scratch:
        warnings.simplefilter("ignore")  # the exporters warn about their own internals
        program = torch.export.export(
            graph, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},), strict=False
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


def _holding_for(snapshot: Snapshot, path: Path) -> StoredAction | None:
    """A drift that the graph cannot hold must not cost the whole export."""
    if not (holding := snapshot.stored_holding()):
        return None
    calls = {step.get("call", "").partition(".")[0] for step in holding.program or ()}
    if calls and not (path.suffix == ".onnx" and calls & ONLY_FLOAT32):
        return holding
    warn("The graph cannot hold this drift, so its control may point out of a confining wall.")
    return None
