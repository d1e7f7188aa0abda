"""Putting the page together."""

import json
import shlex
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr
from plotly.offline import get_plotlyjs

import tvsim
from tvsim.compiler.waiting import waiting
from tvsim.problems.constraints.rows import labelled
from tvsim.reports.bounds import Checker
from tvsim.reports.charts.comparison import comparison_chart
from tvsim.reports.finding import finding_of
from tvsim.reports.page.certificates import certificates_of
from tvsim.reports.page.explorer import CAPTIONS, explore
from tvsim.reports.page.figures import Figures
from tvsim.reports.sources import as_dataset, has_scores, is_study, is_synthetic
from tvsim.reports.table import result_table
from tvsim.reports.words import data_of, model_of, notes_on, title_of
from tvsim.storage.files import PathLike, atomic_path, check_output

MOST_IN_TABLE = 100


@waiting("writing the report")
def write_report(result: Any, path: PathLike) -> None:
    """Write one HTML page that works offline: the finding, the table, the plots and the certificates.

    Parameters
    ----------
    result : a study, a result of `track` or its dataset, or the path of a stored one
    path : path
        Its name ends in .html.

    Examples
    --------
    >>> study = run_study("tracking", overrides={"data.samples": 100, "methods": [{"algorithm": "online_gradient"}]})
    >>> write_report(study, "study.html")
    """
    target = check_output(path, [".html", ".htm"])
    page = _render(as_dataset(result))
    with atomic_path(target) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _render(dataset: xr.Dataset) -> str:
    study, figures, checker = is_study(dataset), Figures(), Checker()
    compared = study or has_scores(dataset)
    certificates = certificates_of(dataset, checker) if study else None
    explorer = explore(dataset, figures, checker)
    data = {
        "comparison": figures.of(comparison_chart(dataset)) if compared else None,
        "panels": explorer.panels,
        "window": explorer.window,
        "methods": [switch["name"] for switch in explorer.switches],
        "arrays": figures.arrays,
    }
    folder = files("tvsim.reports.page")
    templates = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return templates.from_string((folder / "report.html").read_text("utf-8")).render(
        title=title_of(dataset),
        study=study,
        attrs=dataset.attrs,
        synthetic=is_synthetic(dataset),
        finding=finding_of(dataset),
        table=result_table(dataset, most_methods=MOST_IN_TABLE) if compared else None,
        notes=notes_on(dataset),
        explorer=explorer,
        captions=CAPTIONS,
        certificates=certificates,
        data=data,
        style=(folder / "report.css").read_text("utf-8"),
        script=(folder / "report.js").read_text("utf-8"),
        plotly=get_plotlyjs(),
        version=tvsim.__version__,
        **(_study_record(dataset) if study else _track_record(dataset)),
    )


def _study_record(study: xr.Dataset) -> dict[str, Any]:
    """What the results came from, and the command that makes them again."""
    attrs, problem = study.attrs, json.loads(study.attrs["problem"])
    stored = Path(study.encoding.get("source", "")).name
    command = ["tvsim", "run", _argument(stored) or "FILE.nc"]
    advice = "The stored study holds its scenario, its model and its seeds."
    if not stored:
        advice = "This study was not stored. Add --out FILE.nc to the run, and that file repeats it."
    if attrs.get("sha256"):
        command += ["--data", _data_file(attrs["origin"])]
    rows = labelled(problem.get("constraints"))
    constraints = [text if label == text else f"{label}: {text}" for label, text in rows.items()]
    facts = {
        "Data": data_of(study),
        "SHA-256": attrs.get("sha256"),
        "On reading": attrs.get("notes"),
        "Model": model_of(study),
        "Cost": problem.get("cost"),
        "Constraints": "\n".join(constraints),
        "Versions": ", ".join(map(" ".join, json.loads(attrs.get("versions", "{}")).items())),
    }
    scenario = json.dumps(json.loads(attrs["scenario"]), indent=2, ensure_ascii=False)
    return {"command": shlex.join(command), "advice": advice, "facts": facts, "scenario": scenario}


def _track_record(track: xr.Dataset) -> dict[str, Any]:
    attrs, train = track.attrs, int(track.attrs["train_rows"])
    source = [_argument(attrs["model"]), "--train", str(train)] if train else ["--resume", "FILTER"]
    data = _data_file(attrs["origin"])
    facts = {
        "Data": f"{attrs['origin']}: {track.sizes['time']:,} rows of {track.sizes.get('signal', 1):,} columns",
        "SHA-256": attrs.get("sha256"),
        "Model": f"{attrs['model']}, n = {track.sizes['state']:,}",
        "Versions": f"tvsim {attrs.get('tvsim_version', '')}",
    }
    advice = (
        "This result was made in Python. Add any options that it had, and the path of a model of your own."
    )
    command = shlex.join(["tvsim", "track", *source, "--data", data])
    if str(attrs.get("history")).startswith("tvsim "):
        command, advice = attrs["history"], "This is the command as it was given."
    return {"command": command, "advice": advice, "facts": facts, "scenario": ""}


def _data_file(origin: str) -> str:
    """Data that were given in Python have a description in place of a file's name."""
    return _argument(origin) if Path(origin).suffix else "FILE"


def _argument(name: str) -> str:
    """A file's name that a command will not take for an option."""
    return f"./{name}" if name.startswith("-") else name
