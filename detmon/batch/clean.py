"""`clean`: an archive through the engine in one process. A second thread writes while the engine works."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from detmon import report, travel
from detmon.batch import folder, writers
from detmon.batch.archive import Archive
from detmon.batch.findings import Findings
from detmon.batch.spool import spool
from detmon.checks import RuleSet, load_rules
from detmon.config import Config
from detmon.engine import Engine, Results
from detmon.feeds import Inventory, Reader, Readings

# Starts a stage of the work, given its name and size, and returns the function to call as parts of it get done.
Progress = Callable[[str, int], Callable[[int], Any]]


def no_progress(stage: str, size: int) -> Callable[[int], None]:
    return lambda done: None


def clean_archive(
    sources: Sequence[Any],
    inventory: Inventory,
    config: Config,
    out: Path,
    progress: Progress = no_progress,
    *,
    with_report: bool = True,
) -> Archive:
    """Cleans files or tables into `out`. What could not be used is in the archive's `losses`."""
    rules = load_rules(config.rules)
    files = [source for source in sources if isinstance(source, Path)]
    folder.prepare(out, [*files, *config.inventory])
    # Beside the results, because the system's temporary folder is often small or held in memory.
    with TemporaryDirectory(prefix=".clean-", dir=out) as scratch:
        draft = Path(scratch)
        spool(sources, Reader(config, inventory), draft, progress("Reading", sum(f.stat().st_size for f in files)))
        archive, findings = Archive([draft], inventory, config), Findings()
        sketch = report.Sketch(archive.periods[0].network, archive.grid.poll) if with_report else None
        work = _process(archive, config, rules, findings, progress("Cleaning", archive.rows))
        _write(work, draft, config, sketch)
        folder.write_findings(draft, findings, archive, config)
        folder.publish(draft, out)
    if with_report:
        done = progress("Drawing", 1)
        report.write_report(folder.OutputFolder(out), out / "report.html", config, sketch)
        done(1)
    return archive


_Work = tuple[Results, Readings, travel.Trajectories]


def _process(
    archive: Archive, config: Config, rules: RuleSet, findings: Findings, done: Callable[[int], Any]
) -> Iterator[_Work]:
    saved = None
    for period in archive.periods:
        engine = Engine(period.network, archive.grid.poll, config, rules)
        if saved:
            engine.restore(saved)
        trajectories = travel.Trajectories(period.network, archive.grid.poll, config)
        for block, unlisted in archive.blocks(period):
            results = engine.process(block)
            findings.add(results)
            yield results, unlisted, trajectories
            done(len(block) * len(period.network.lanes))
        saved = engine.export()
    findings.close(engine)


def _write(work: Iterator[_Work], draft: Path, config: Config, sketch: report.Sketch | None) -> None:
    def write(results: Results, unlisted: Readings, trajectories: travel.Trajectories) -> None:
        files["unconfigured"].write(writers.unconfigured_table(unlisted))
        for name, table in writers.series(results, trajectories).items():
            files[name].write(table)
        if sketch:
            sketch.add(results)

    parquet = writers.PARQUET | {"unconfigured": writers.UNCONFIGURED_SCHEMA}
    with writers.open_files(draft, config.timezone, parquet, writers.CSV) as files, ThreadPoolExecutor(1) as thread:
        waiting: deque[Future[None]] = deque()
        for item in work:
            waiting.append(thread.submit(write, *item))
            if len(waiting) > 2:
                waiting.popleft().result()
        for future in waiting:
            future.result()
