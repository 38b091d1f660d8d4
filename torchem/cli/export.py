"""`torchem export`: a saved model as files that run without torchem."""

import io
import json
import logging
import warnings
from importlib.util import find_spec
from typing import Any

import torch

from torchem.cli import messages
from torchem.cli.arguments import as_path
from torchem.cli.saved import SavedRun
from torchem.core import storage
from torchem.errors import TorchemError, warn


def export(arguments: list[str]) -> None:
    run = SavedRun(arguments, "export", [], ["output_dir"])
    model = run.model()
    if not hasattr(model, "export"):
        raise TorchemError(f"A {type(model).__name__} has no export. Networks and committees do.")
    folder = as_path(run.given.get("output_dir", str(run.file.parent / "export")))
    files = _files(model.export())
    for name, contents in files.items():
        storage.write(folder / name, contents)
    messages.tell(f"Wrote {', '.join(files)} to {folder}.")


def _files(module: Any) -> dict[str, bytes]:
    encoding, rows = module.encoding, ({0: torch.export.Dim("rows")},)
    example = (torch.zeros(2, *encoding["shape"], dtype=getattr(torch, encoding["dtype"])),)
    files = {"encoding.json": json.dumps(encoding, indent=2, ensure_ascii=False).encode()}
    program = torch.export.export(module, example, dynamic_shapes=rows)
    buffer = io.BytesIO()
    torch.export.save(program, buffer)
    files["model.pt2"] = buffer.getvalue()
    if not find_spec("onnxscript"):
        warn("model.onnx was not written. It needs pip install '.[onnx]' in torchem's folder.")
        return files
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        # ONNX Runtime optimises a graph as it opens it, and far more quickly.
        options: Any = {"output_names": encoding["outputs"], "optimize": False, "verbose": False}
        onnx: Any = torch.onnx.export(program, example, dynamic_shapes=rows, **options)
    return files | {"model.onnx": onnx.model_proto.SerializeToString()}
