"""The `inflows` table of a case: the model, where its sites enter, and what drives episodes."""

from typing import Annotated, get_args

import numpy as np
from pydantic import Field

from hydro_env.schedule import Amount
from hydro_env.spec import Named, Spec, unknown
from hydro_env.timeline import Timeline
from hydro_env.uncertainty import gaussian
from hydro_env.uncertainty.empirical import Outcomes, Record, ResampledYears
from hydro_env.uncertainty.storms import StormAr

_Models = (
    gaussian.Arma
    | gaussian.SeasonalArima
    | gaussian.LogArma
    | gaussian.ScoreArma
    | StormAr
    | gaussian.IndependentNormal
    | gaussian.IndependentLogNormal
    | Outcomes
    | ResampledYears
)
AnyModel = Annotated[_Models, Field(discriminator="kind")]
KINDS = tuple(model.model_fields["kind"].default for model in (*get_args(_Models), Record))


class Inflows(Spec):
    """`model` is what policies know. Episodes follow it too, unless a `source` is given."""

    shares: Named[Named[Amount]] = {}
    model: AnyModel = Field(default_factory=Outcomes)
    source: Annotated[_Models | Record, Field(discriminator="kind")] | None = None

    def check(self, nodes: list[str], timeline: Timeline) -> None:
        for site, shares in self.shares.items():
            for node in shares:
                if node not in nodes:
                    raise ValueError(f"inflows.shares.{site}: {unknown('node', node, nodes)}")
            total = sum((share.on(timeline) for share in shares.values()), np.zeros(1))
            worst = total[np.abs(total - 1).argmax()]
            if abs(worst - 1) > 1e-6:
                raise ValueError(f"inflows.shares.{site}: shares must sum to 1, not {worst:.7g}")
        for key, model in (("model", self.model), ("source", self.source)):
            if model is None:
                continue
            sites = model.site_names
            if sites != tuple(self.shares) and not len(sites) == len(self.shares) == 1:
                raise ValueError(
                    f"inflows.{key}: its sites {list(sites)} must be those of inflows.shares, "
                    f"{list(self.shares)}, in the same order"
                )
            try:
                model.on(timeline)
            except ValueError as error:
                raise ValueError(f"inflows.{key}: {error}") from None
