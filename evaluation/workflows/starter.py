"""A commented starter case, sized for a user's own inflow model where there is one.

Its steps are days, unless that model has others. Even then it decides before the inflow is known,
which keeps the verdict of daily steps more often (scripts/first_verdict.py).
"""

import json
import os
from importlib.resources import files
from pathlib import Path
from string import Template

from pydantic import TypeAdapter, ValidationError

from hydro_env.case.loading import read_toml
from hydro_env.spec import explain
from hydro_env.timeline import Step
from hydro_env.uncertainty.setup import KINDS, AnyModel

_OWN_MODEL = """\
# Replace this table by `model = "file.toml"` under [inflows], with a file from `hydro-env fit`.
[inflows.model]
kind = "log-arma"

[inflows.model.sites.total]
log_mean = { seasonal = { "02-01" = 3.2, "05-01" = 4.8, "08-15" = 3.1, "11-01" = 3.6 } }
log_spread = 0.5
ar = [0.97]
noise = 0.24"""


def starter_case(path: Path, model_path: Path | None) -> str:
    """The text of a case to be saved at `path`."""
    step, mean, inflows = Step.parse("1 day"), 50.0, _OWN_MODEL
    sites: tuple[str, ...] = ("total",)
    if model_path:
        try:
            model = TypeAdapter(AnyModel).validate_python(read_toml(model_path))
        except ValidationError as error:
            raise ValueError(f"{model_path}: is not a model: {explain(error, KINDS)}") from None
        step = model.step or step
    steps = min(int(365.25 / step.days), 365)
    if model_path:
        mean = float(model.process("2001-01-01", steps, str(step)).usual_flows[1:].sum(1).mean())
        relative = Path(os.path.relpath(model_path, path.parent)).as_posix()
        sites, inflows = model.site_names, f"[inflows]\nmodel = {_quoted(relative)}"
    # A quarter of the episode's inflow, and a plant with 50 m of head at 0.44 MW for each m3/s.
    capacity, turbine = mean * steps * step.days * 0.0864 / 4, 1.5 * mean
    sizes = {
        "capacity": capacity,
        "half": capacity / 2,
        "turbine": turbine,
        "power": 0.44 * turbine,
    }
    sizes |= {"spillway": 30 * mean, "least": mean / 10, "most": 6 * mean}
    sizes |= {"low": capacity / 5, "ramp": mean}
    figures = {name: f"{float(f'{size:.3g}'):.12g}" for name, size in sizes.items()}
    shares = "\n".join(f"[inflows.shares.{_quoted(site)}]\nlake = 1" for site in sites)
    template = Template(
        files("evaluation.workflows").joinpath("starter.toml").read_text(encoding="utf-8")
    )
    return template.substitute(
        figures, name=_quoted(path.stem), step=step, steps=steps, inflows=inflows, shares=shares
    )


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
