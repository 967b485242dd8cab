"""Running an experiment's comparisons, each in a numbered folder inside its own."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from evaluation.engine.sizes import check_results
from evaluation.engine.workers import Pool, pool_of
from evaluation.results.workflows import Experiment
from evaluation.store.checkpoints import Checkpoints, start_afresh
from evaluation.store.folder import UNFINISHED, RunFolder, read_record
from evaluation.store.identity import (
    as_first_recorded,
    asked_for,
    digest_of,
    methods_version,
    other_methods,
)
from evaluation.workflows.experiment.design import Heading, read_design
from evaluation.workflows.experiment.joining import joined
from evaluation.workflows.experiment.outcome import Outcome
from evaluation.workflows.run import AllFailedError, Run
from evaluation.workflows.run_options import Options
from hydro_env.files import PathLike, write_atomically


def run_experiment(
    experiment: PathLike | Mapping[str, Any],
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Experiment:
    """Run the comparisons of a TOML file, or of the same tables. The options are `compare`'s.

    With `out`, each comparison has a numbered folder inside it. One that is complete is read, not
    run again, once any policy that is a user's code has been seen to score as it did.
    """
    return ExperimentRun(experiment, out, overwrite).play(pool_of(workers, client), progress)


class ExperimentRun:
    """An experiment, and its folder. Making it checks every comparison, before any work."""

    def __init__(
        self, source: PathLike | Mapping[str, Any], out: PathLike | None, overwrite: bool
    ) -> None:
        self._design, self._paths_start = read_design(source)
        self._out, self._overwrite = out, overwrite
        asked, finished, rows = [], [], 0
        for _, run in self._runs():
            asked.append(asked_for(run.settings))
            finished.append(run.finished_record())
            policies, episodes = run.fit_count, run.count
            check_results(run.launcher.codec, policies, episodes, out is not None, rows)
            rows += policies * episodes
        # Other methods' results are read only as a whole, and are never joined with new ones.
        self._is_finished = all(finished) and len(set(map(methods_version, finished))) == 1
        self._made_by = _made_by(finished[0]) if self._is_finished else {}
        name, digest = self._design.name, digest_of(asked)
        as_at_first = digest_of([as_first_recorded(settings) for settings in asked])
        if out is not None and not overwrite and as_at_first in recorded_digests(Path(out)):
            digest = as_at_first  # each comparison's own folder still checks its settings
        settings = {"command": "experiment", "name": name, "runs_sha256": digest}
        self._folder = None if out is None else RunFolder(out, settings, overwrite, resumes=True)

    def play(self, pool: Pool, progress: bool, markdown_file: str | None = None) -> Experiment:
        """Run or read every comparison. `markdown_file`, in the folder, also gets the tables."""
        with self._folder.held() if self._folder else nullcontext():
            if self._folder and self._overwrite:
                # Before any work, so that resuming an interrupted overwrite reads no old result.
                start_afresh(self._folder)
                for _, run in self._runs():
                    assert run.folder
                    start_afresh(run.folder)
            outcomes = [(head, self._outcome(run, pool, progress)) for head, run in self._runs()]
            result = joined(self._design, outcomes)
            if self._folder:
                self._write(self._folder, result, markdown_file)
        return result

    def _runs(self) -> Iterator[tuple[Heading, Run]]:
        """Made again for each pass, so that fitted policies do not pile up."""
        design = self._design
        for number, cell in enumerate(design.cells(self._paths_start), 1):
            options = Options(
                episodes=cell.episodes,
                seed=design.seed,
                sampling=design.sampling,
                fitting_seeds=design.fitting_seeds,
                control_variate=design.control_variate,
                bound=design.bound,
                cvar_tail=design.cvar_tail,
                time_limit=design.time_limit,
            )
            out = None if self._out is None else Path(self._out) / f"run-{number}"
            yield cell.heading, Run(cell.case, cell.named, options, out, self._overwrite)

    def _outcome(self, run: Run, pool: Pool, progress: bool) -> Outcome:
        with run.holding_folder():
            record = run.finished_record()
            if run.folder and record and (self._is_finished or not other_methods(record)):
                run.confirm_users_code(pool, progress)
                return Outcome.read(run.folder, record)
            try:
                return Outcome.computed(run.play(pool, progress, skip_unsuitable=True))
            except AllFailedError as error:
                return Outcome.failed(error)

    def _write(self, folder: RunFolder, result: Experiment, markdown_file: str | None) -> None:
        from evaluation.report.experiment import experiment_page, markdown  # loads matplotlib

        if markdown_file:
            write_atomically(folder.path / markdown_file, markdown(result))
        tables = {"summary": result.summary, "episodes": result.episodes}
        facts = {"design": self._design.model_dump(mode="json"), "notes": result.notes}
        folder.write(tables, experiment_page(result).html(), facts | self._made_by)
        Checkpoints(folder).remove()


def _made_by(record: Mapping[str, Any]) -> dict[str, Any]:
    """Results that are only read keep the versions that computed them."""
    return {"methods_version": methods_version(record), "versions": record.get("versions")}


def recorded_digests(folder: Path) -> list[Any]:
    """Those of the experiment that a folder holds, whether finished or not."""
    return [read_record(place).get("runs_sha256") for place in (folder, folder / UNFINISHED)]
