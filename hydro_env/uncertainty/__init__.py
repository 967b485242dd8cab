"""All that is random in an episode: the series of one process, which no action moves.

A *model* is the table in a case file. Laid on a timeline it is a `Process`, which draws episodes,
filters what was seen into a state, and forecasts from that state. The kinds come in three families:

- `gaussian`: the ARMA family, and independent draws;
- `storms`: skewed residuals that depend on the state of the river;
- `empirical`: listed outcomes, and recorded years.

The first two build on `scored`. A new kind is a model and its process, added to `setup.AnyModel`.

Prices and loads have kinds of their own, in `markets` and `prices`. `joint` puts them beside the
inflows.
If `shocks` drive it, `revealed` gives it forecasts of any skill.
"""
