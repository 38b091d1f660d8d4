"""One self-contained HTML page, and how it writes numbers and times. All text is escaped."""

import math
from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, SupportsFloat

import pandas as pd
from jinja2 import Environment, StrictUndefined
from tensorboard.compat.proto.summary_pb2 import Summary
from torch import Tensor
from torch.utils.tensorboard import FileWriter

from torchem.core import storage
from torchem.data.dataset import Dataset
from torchem.report.canvas import Picture

#: Columns by their headings. A float is written by `number`.
Table = Mapping[str, Iterable[Any]]


class Section(NamedTuple):
    """A question, its short answer, and the evidence. None is a picture that does not apply."""

    question: str
    answer: str
    paragraphs: Sequence[str] = ()
    table: Table | None = None
    pictures: Sequence[Picture | None] = ()
    needs_attention: bool = False


_TEMPLATE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{{ title }}</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { margin-bottom: 0; }
h2 { margin-top: 2.5rem; padding-top: 1rem; border-top: 1px solid #d9dee5; }
a { color: #0b5c96; }
dl { display: grid; grid-template-columns: auto 1fr; gap: .5rem 1.5rem;
     background: #f4f6f9; padding: 1rem 1.25rem; border-radius: 6px; }
dd { margin: 0; min-width: 0; }
@media (max-width: 40rem) { dl { display: block; } dd { margin-bottom: .75rem; } }
.attention { color: #a83c00; font-weight: 600; }
.muted, figcaption { color: #566070; font-size: .9rem; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .9rem; text-align: right; border-bottom: 1px solid #d9dee5; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
figure { margin: 1.5rem 0; }
img { max-width: 100%; }
</style>
</head>
<body>
<h1>{{ title }}</h1>
<p class="muted">{{ subtitle }}</p>
<dl>
{% for section in sections %}
<dt><a href="#section-{{ loop.index }}">{{ section.question }}</a></dt>
<dd{% if section.needs_attention %} class="attention"{% endif %}>{{ section.answer }}</dd>
{% endfor %}
</dl>
{% for section in sections %}
<section id="section-{{ loop.index }}">
<h2>{{ section.question }}</h2>
<p{% if section.needs_attention %} class="attention"{% endif %}><b>{{ section.answer }}</b></p>
{% for paragraph in section.paragraphs %}
<p>{{ paragraph }}</p>
{% endfor %}
{% if section.table %}
<div class="table"><table>
<tr>{% for cell in section.table %}<th>{{ cell }}</th>{% endfor %}</tr>
{% for row in zip(*section.table.values()) %}
<tr>{% for cell in row %}<td>{{ cell }}</td>{% endfor %}</tr>
{% endfor %}
</table></div>
{% endif %}
{% for picture in section.pictures if picture %}
<figure>
<img alt="{{ picture.name }}" src="data:image/png;base64,{{ images[picture.name] }}">
<figcaption>{{ picture.caption }}</figcaption>
</figure>
{% endfor %}
</section>
{% endfor %}
</body>
</html>
"""


def publish(
    folder: Path, title: str, subtitle: str, sections: Sequence[Section | None], step: int
) -> None:
    """Write the figures, their copies for TensorBoard, and then the page."""
    shown = [section for section in sections if section]
    images = {}
    with closing(FileWriter(str(folder.absolute() / "tensorboard"))) as events:
        for name, _, figure in (one for section in shown for one in section.pictures if one):
            png = figure._repr_png_()
            storage.write(folder / "figures" / f"{name}.png", png)
            width, height = figure.canvas.get_width_height()
            image = Summary.Image(width=width, height=height, encoded_image_string=png)
            value = Summary.Value(tag=f"figures/{name}", image=image)
            events.add_summary(Summary(value=[value]), step)
            images[name] = b64encode(png).decode()
    environment = Environment(
        autoescape=True, trim_blocks=True, undefined=StrictUndefined, finalize=_written
    )
    page = environment.from_string(_TEMPLATE, {"zip": zip, "images": images})
    text = page.render(title=title, subtitle=subtitle, sections=shown)
    storage.write(folder / "report.html", text.encode(errors="replace"))


def _written(value: object) -> object:
    return number(float(value)) if isinstance(value, float | Tensor) else value


def number(value: float) -> str:
    if not math.isfinite(value):
        return "n/a"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


def moment(dataset: Dataset, when: SupportsFloat) -> str:
    time = float(when)
    if dataset.dates:
        return str(pd.Timestamp(round(time * 86_400), unit="s")).removesuffix(" 00:00:00")
    return f"row {time:,.0f}" if dataset.train.times is None else f"time {time:.12g}"


def per_target(dataset: Dataset, values: Tensor, form: str = "") -> str:
    show = form.format if form else number
    pairs = zip(values.tolist(), dataset.target_names, strict=True)
    named = [(value, name) for value, name in pairs if not math.isnan(value)]
    if len(named) > 3:
        return f"between {show(min(named)[0])} and {show(max(named)[0])}, by target"
    return " and ".join(f"{show(value)} for {name}" for value, name in named) or "n/a"


def crossed(
    rows: pd.Series, columns: pd.Series, cells: pd.Series, heading: Callable[[Any], str]
) -> Table:
    """Each cell in its row and column, and nothing where there is none."""
    grid = cells.set_axis([rows, columns]).unstack().astype(object)
    grid = grid.where(grid.notna(), "")
    return {str(rows.name).title(): grid.index} | {heading(name): grid[name] for name in grid}
