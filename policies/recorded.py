"""The operators' own releases, replayed on the years of a record."""

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.simulator.episodes import Future
from hydro_env.simulator.replay import same_volumes
from hydro_env.spec import unknown
from hydro_env.timeline import Timeline
from policies.core.base import Clairvoyant


class Recorded(Clairvoyant):
    """Asks for the releases that were really made.

    Args:
        releases_m3s: By date, with a column for each outlet or pump that the record covers, named
            as in the case. Ponds hold their initial storage, and demands are served in full.
    """

    def __init__(self, releases_m3s: pd.DataFrame) -> None:
        from hydro_env.fitting.resampling import clean  # fitting loads slowly

        self._names = [str(name) for name in releases_m3s.columns]
        self._releases, self._timeline = clean(releases_m3s)
        self._releases[self._releases < 0] = np.nan  # no gate lets water back in

    def prepare(self) -> None:
        layout = self.codec.layout
        flows = [name for name in layout.flow_controls if name not in layout.target_outlets]
        for name in set(self._names) - set(flows):
            raise ValueError(f"recorded releases: {unknown('controlled flow', name, flows)}")
        if absent := [n for n in flows if n not in self._names and n not in self.case.demands]:
            raise ValueError(f"recorded releases: there is no column for {', '.join(absent)}")

    @property
    def notes(self) -> list[str]:
        return [
            "It replays releases that served aims which the case does not price, so its score "
            "does not judge the operators."
        ]

    def foresee(self, future: Future) -> None:
        codec, layout = self.codec, self.codec.layout
        periods = future.real_periods
        recorded = np.vstack([self._releases_in(period) for period in periods])
        recorded = same_volumes(recorded, periods, future.timeline)
        largest = codec.action_scale[2, : len(layout.flow_controls)]
        settings = np.tile(largest, (future.timeline.steps, 1))
        for outlet, pond in layout.target_outlets.items():
            settings[:, codec.controls.index(outlet)] = future.state[layout.nodes[pond]]
        settings[:, [codec.controls.index(name) for name in self._names]] = recorded
        self._actions = codec.to_action(codec.with_units(settings))

    def _releases_in(self, period: Timeline) -> Array:
        from hydro_env.fitting.resampling import step_means

        releases = step_means(self._releases, self._timeline, period)
        is_missing = np.isnan(releases).any(1)
        if is_missing.any():
            day = period.edges[is_missing.argmax()].astype("datetime64[D]")
            raise ValueError(
                f"no release is recorded for {day}; fill short gaps (--fill), or score other years"
            )
        return releases
