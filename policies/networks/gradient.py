"""A network that is trained by gradients through whole episodes of the simulator.

    action = g(network(x) + B x)

The inputs x and the dead bands g are those of `encoding.py`. Each iteration plays a batch of
episodes, and passes the gradient of its score backwards through time. With p as the worth of each
entry of the state,

    Q(s, a) = reward(s, a) + discount * p_t+1 @ next state(s, a),    p_t = dQ/ds + dQ/da * da/ds

and the weights' gradient is the sum over the steps of discount^t * dQ/da * da/dweights.

Where the action stands still, the true gradient is zero, and nothing would ever lead out again. So
training follows a surrogate there. In a dead band it is the mix of the slopes on its two sides, in
the proportion of the way through it. Beyond the action's range it is the inward slope. There, and
where the river cuts a request off, a weak pull leads back. A state's worth is always the true one.

Whole units make the reward jump, so training lets fractions of them run. Checkpoints are judged
with whole ones.

A rule that overreacts to its own storage swings ever wider, and its gradient is then noise, many
powers of ten too long. So in its second half, training goes back to its best checkpoint whenever
the score lies far below that. An earlier dip often leads on to a better rule, and is given time.
"""

import itertools
import math
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array
from hydro_env.envs.scaling import usual_reward, usual_settings
from hydro_env.memory import check_memory
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, Trace
from hydro_env.simulator.launcher import Launcher
from hydro_env.timeline import Timeline
from policies.core.fitting import Report
from policies.core.sampling import WetYears
from policies.core.settings import with_settings
from policies.networks import encoding
from policies.networks.encoding import Weights
from policies.networks.layers import Descent, backpropagate, dense
from policies.networks.learner import Checkpoint, Learner, is_checkpoint
from policies.networks.preferences import Objectives, Preferences, share_inputs
from policies.networks.slopes import lowest_actions, slopes_of_step

_STEPS, _FEWEST_ITERATIONS, _MOST_ITERATIONS = 400_000, 100, 4500  # steps of all iterations
_PULL = 0.5  # of a control's mean slope, for each unit of output that does nothing
_JUDGING = 4  # batches of episodes, the same at every checkpoint
_FALL, _STANDARD_ERRORS = 0.03, 2  # a fall exceeds both: that share of the scores' size, and those


@with_settings
class GradientNetwork(Learner):
    """See `Gradient` for the settings."""

    iterations: int | None = Field(default=None, ge=1)
    effort: float | None = Field(default=None, gt=0, le=1000)
    episodes: int = Field(default=64, ge=1, le=65_536)
    layers: tuple[Annotated[int, Field(ge=1, le=1024)], ...] = Field(default=(64, 64), min_length=1)
    learning_rate: float = Field(default=5e-3, gt=0)

    @property
    def _iterations(self) -> int:
        usual = np.clip(_STEPS // self.case.calendar.steps, _FEWEST_ITERATIONS, _MOST_ITERATIONS)
        return self.iterations or math.ceil(usual * (self.effort or 1))

    def _train(
        self, checkpoint: Checkpoint, report: Report, objectives: Objectives | None = None
    ) -> None:
        """With `objectives`, the network's last inputs are their shares."""
        launcher, random = Launcher(self.case), np.random.default_rng(self.seed)
        self._check_memory()
        pool = WetYears(self.case.process(), self.seed, max(self._iterations * self.episodes, 256))
        scaling = self._scaling(launcher.launch(pool.sample(256, random)[0])[0])
        matrices = self._first_matrices(len(scaling["means"]) + len(objectives or ()), random)
        descent = Descent(matrices, self._iterations, self.learning_rate)
        judges, chances = pool.sample(
            _JUDGING * self.episodes, np.random.default_rng([self.seed, 1])
        )
        judged, best = objectives.draw(len(judges), random) if objectives else None, None
        for done in range(1, self._iterations + 1):
            keys, weights = pool.sample(self.episodes, random)
            (episodes,) = launcher.launch(keys)
            episodes.simulator = episodes.simulator.relaxed
            wanted = objectives.draw(self.episodes, random) if objectives else None
            descent.step(gradient(matrices, scaling, episodes, weights, wanted=wanted))
            report(done / self._iterations)
            if is_checkpoint(done, self._iterations):
                named = {f"layer_{index}": m.astype(float) for index, m in enumerate(matrices)}
                checkpoint(done * self.episodes * self.case.calendar.steps, scaling | named)
                trace = play(matrices, scaling, launcher.launch(judges)[0], judged).trace
                scores = judged.scores(trace) if judged else trace.scores
                if best is None or scores @ chances >= best @ chances:
                    best = scores
                    descent.remember()
                elif done >= self._iterations / 2 and _has_fallen(best, scores, chances):
                    descent.go_back()

    def _check_memory(self) -> None:
        """A batch keeps every layer and result of every step, and probes each state and action."""
        layout, widths = self.codec.layout, sum(self.layers) + 2 * len(self.codec.units) + 50
        probes = (1 + layout.state_size + 2 * len(layout.controls)) * 2 * layout.result_size
        own = 2 * self.case.calendar.steps * (widths + layout.result_size) + probes
        by_step = self.case.calendar.steps * max(self.layers) ** 2
        what = f"training on {self.episodes:,} episodes of {self.case.calendar.steps:,} steps"
        check_memory(self.episodes * own + by_step, what, "lower episodes or layers")

    def _scaling(self, episodes: Episodes) -> Weights:
        """Measure a pond's storage in the water that passes it in a step, not in its own size.

        Otherwise a small weight releases many times what the pond holds. Its level then swings
        ever wider, and the gradient through time explodes.
        """
        scaling = encoding.scaling_for(episodes)
        to_hm3 = self.codec.simulator().tables.steps["hm3_per_m3s"].mean()
        for row, lake in enumerate(self.codec.layout.lakes):
            if passing := to_hm3 * self.codec.mean_outflow_m3s(lake):
                scaling["factors"][row] = min(scaling["factors"][row], 1 / passing)
        return scaling

    def _first_matrices(self, inputs: int, random: np.random.Generator) -> list[Array]:
        """Typical settings, and more than that from a fuller lake. A first column is the bias."""
        layout, sizes = self.codec.layout, [inputs, *self.layers]
        hidden = [
            random.normal(size=(after, 1 + before)) / np.sqrt(before)
            for before, after in itertools.pairwise(sizes)
        ]
        last, straight = (np.zeros((len(layout.controls), 1 + n)) for n in (sizes[-1], inputs))
        for control, outlet in enumerate(self.case.outlets.values()):
            if outlet.source in self.case.reservoirs:
                straight[control, 1 + layout.nodes[outlet.source]] = 0.2
        return [matrix.astype(np.float32) for matrix in (*hidden, last, straight)]

    def _apply(self, weights: Weights, observations: Array, step: int, timeline: Timeline) -> Array:
        values = inputs = encoding.scaled_inputs(self.codec, weights, observations, step, timeline)
        depth = len(self.layers)
        for index in range(depth):
            values = np.maximum(dense(weights[f"layer_{index}"], values), 0)
        actions = dense(weights[f"layer_{depth}"], values)
        actions += dense(weights[f"layer_{depth + 1}"], inputs)
        return encoding.to_actions(self.codec, actions, step, timeline)


def _has_fallen(best: Array, latest: Array, chances: Array) -> bool:
    """Whether the latest scores of some weighted episodes are surely, and far, below the best."""
    loss = (best - latest) @ chances
    error = np.sqrt((best - latest - loss) ** 2 @ chances**2)
    return bool(loss > max(_FALL * np.abs(best) @ chances, _STANDARD_ERRORS * error))


class Pass(NamedTuple):
    """What a batch did. Arrays are (steps, entries, episodes)."""

    trace: Trace
    layers: list[Array]  # the inputs and the hidden layers, each with a first entry of 1
    actions: Array  # before they are clipped
    band_shares: Array  # as `with_dead_bands` gives them


def play(
    matrices: list[Array], scaling: Weights, episodes: Episodes, wanted: Preferences | None = None
) -> Pass:
    """The last of the `matrices` leads from the inputs straight to the outputs."""
    codec, steps, count = episodes.codec, episodes.steps, len(episodes.members)
    size, controls, kind = codec.layout.state_size, len(codec.controls), matrices[0].dtype
    means, factors = scaling["means"][:, None], scaling["factors"][:, None]
    layers = [np.empty((steps, matrix.shape[1], count), kind) for matrix in matrices[:-1]]
    for layer in layers:
        layer[:, 0] = 1
    given = (encoding.given_inputs(episodes) - means[size:]) * factors[size:]
    layers[0][:, 1 + size : 1 + len(means)] = given
    if wanted:
        layers[0][:, 1 + len(means) :] = share_inputs(wanted.shares)
    actions, band_shares = np.empty((2, steps, controls, count))
    kinks = encoding.kink_actions(codec, episodes.timeline)

    def decide(episodes: Episodes) -> Array:
        step = episodes.step
        layers[0][step, 1 : 1 + size] = (episodes.state - means[:size]) * factors[:size]
        for matrix, inputs, outputs in zip(matrices, layers, layers[1:], strict=False):
            np.maximum(matrix @ inputs[step], 0, out=outputs[step, 1:])
        last = matrices[-2] @ layers[-1][step] + matrices[-1] @ layers[0][step]
        actions[step], band_shares[step] = encoding.with_dead_bands(last, kinks[step])
        return codec.requests(actions[step].T, (count, controls))

    return Pass(episodes.trace(decide), layers, actions, band_shares)


def gradient(
    matrices: list[Array],
    scaling: Weights,
    episodes: Episodes,
    weights: Array,
    exact: bool = False,
    wanted: Preferences | None = None,
) -> list[Array]:
    """That of the weighted score of fresh episodes: unless `exact`, with the surrogate slopes."""
    codec, played = episodes.codec, play(matrices, scaling, episodes, wanted)
    reward = wanted.reward if wanted else None
    actions = np.clip(played.actions, lowest_actions(codec)[:, None], 1)
    moves = (actions == played.actions) & (played.band_shares < 0)
    gates = [layer[:, 1:] > 0 for layer in played.layers[1:]]

    size, kind = codec.layout.state_size, matrices[0].dtype
    first, straight = (
        (matrix[:, 1 : 1 + size] * scaling["factors"][:size]).T.astype(kind)
        for matrix in (matrices[0], matrices[-1])
    )
    later = [matrix[:, 1:].T.copy() for matrix in matrices[1:-1]]
    by_action, worth = np.empty_like(actions), np.zeros_like(episodes.state)
    for step in reversed(range(episodes.steps)):
        there = played.trace.states[step], actions[step], played.band_shares[step]
        by_state, by_action[step] = slopes_of_step(episodes, step, *there, worth, reward=reward)
        by_output = back = (by_action[step] * moves[step]).astype(kind)
        for matrix, gate in zip(later[::-1], gates[::-1], strict=True):
            back = (matrix @ back) * gate[step]
        worth = codec.case.discount * (by_state + first @ back + straight @ by_output)

    if exact:
        by_action *= moves
    else:
        usual, slopes = usual_reward(codec), np.abs(by_action).mean((0, 2))[:, None]
        slopes[slopes < 1e-6 * usual] = usual  # a control that is cut off in every step has none
        by_action -= _PULL * slopes * (played.actions - actions + _unmet(codec, played.trace))
    by_action *= weights * (codec.case.discount ** np.arange(episodes.steps))[:, None, None]
    by_output = by_action.astype(kind)
    through_layers = backpropagate(matrices[:-1], played.layers, gates, by_output)
    return through_layers + backpropagate(matrices[-1:], played.layers[:1], [], by_output)


def _unmet(codec: Codec, trace: Trace) -> Array:
    """About how far each action lies beyond what the river could deliver, from -1 to 1."""
    layout, to_hm3 = codec.layout, codec.simulator().tables.steps["hm3_per_m3s"].mean()
    is_target = np.array([name in layout.target_outlets for name in codec.controls])
    unit = usual_settings(codec) * np.where(is_target, -1, to_hm3)
    cut_off_hm3 = trace.results[:, layout.blocks["adjustment_hm3"]]
    cut_off_hm3 = np.pad(cut_off_hm3, ((0, 0), (0, len(layout.machines)), (0, 0)))
    return np.clip(-cut_off_hm3 / np.where(unit == 0, np.inf, unit)[:, None], -1, 1)
