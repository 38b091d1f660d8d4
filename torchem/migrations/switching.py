"""The steps of a `SwitchingAR`."""

from torchem.migrations import outline
from torchem.migrations.edits import edits, named

_KEYS = "parameters", "format", "scaling", "class_names", "run"

to_2 = edits(
    ("", lambda saved: outline.sequences_nested(saved, _KEYS, has_inputs=False)),
    ("state.scaling", outline.scaling),
    ("state.run.sound", named("A", "d", "Q", "M", "R")),
    ("", outline.to_2),
)
STEPS = to_2, outline.to_3, outline.to_4
