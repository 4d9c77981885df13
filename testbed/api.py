"""`simulate`, `run` and `study` as Python functions. The commands of those names call these.

Each imports the heavy modules only once its options have passed, so a mistake is reported at once.
"""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.testbed.console import Display, Logged
from gossip_learning.testbed.experiment.documents import Result, StudyResult
from gossip_learning.testbed.experiment.options import groups
from gossip_learning.testbed.experiment.options.commands import (
    EITHER,
    RUN,
    SIMULATE,
    STUDY,
    Request,
)
from gossip_learning.testbed.experiment.options.values import Options
from gossip_learning.testbed.experiment.options.variation import design


def simulate(
    data: Any,
    *,
    report: str | PathLike[str] | None = None,
    _display: Display | None = None,
    **options: Any,
) -> Result:
    """Measure convergence on virtual time, and return what `--json` prints.

    `data` is a path, a bundled name, a data frame, or a pair of features and labels. The options
    are the flags of `gossip-testbed simulate`, with underscores. A mistake raises `InputError`.
    """
    return _once(SIMULATE, {"data": data, **options}, report, _display or Logged())


def run(
    data: Any,
    *,
    report: str | PathLike[str] | None = None,
    _display: Display | None = None,
    **options: Any,
) -> Result:
    """As `simulate`, with real UDP peers, and the flags of `gossip-testbed run`."""
    return _once(RUN, {"data": data, **options}, report, _display or Logged())


def study(
    data: Any = None,
    *,
    vary: Mapping[str, Any] | Iterable[str] | None = None,
    seeds: int | None = None,
    out: str | PathLike[str] = "study",
    real: bool = False,
    jobs: int | None = None,
    _display: Display | None = None,
    **options: Any,
) -> StudyResult:
    """Run every combination of `vary`, such as `{"drop": [0, 0.5]}`, and write the folder `out`.

    The other options are as for `simulate`, or with `real` as for `run`. It returns the page's
    `table`, and the runs that `failed`.
    """
    own = STUDY.changed({"seeds": seeds, "out": out, "real": real, "jobs": jobs})
    request, common = STUDY.build(own), EITHER.changed({"data": data, **options})
    display = _display or Logged()
    planned = design(request, common, vary or {}, display.warn)

    from gossip_learning.testbed.studies.conduct import conduct
    from gossip_learning.testbed.studies.page import write_study
    from gossip_learning.testbed.studies.summary import table_of

    outcome = conduct(planned, display)
    write_study(outcome, EITHER.command_line(common | own, *planned.flags))
    display.table(table_of(outcome.summaries))
    return outcome.to_json()


def _once(
    options: Options[Request],
    given: dict[str, Any],
    report: str | PathLike[str] | None,
    display: Display,
) -> Result:
    if not isinstance(report, str | PathLike | None):
        raise InputError(f"--report takes a path, not {quoted(report)}")
    values, page = options.changed(given), None if report is None else Path(report)
    groups.require_writable(page, *options.build(values).files)

    from gossip_learning.testbed.trial import plan, warn_of_unused_plugins

    trial = plan(options, values)
    display.note(trial.notes)
    warn_of_unused_plugins(trial.plugins, [trial.dataset.task.learner.name], display)
    for doubt in trial.experiment.doubts(len(trial.dataset.shares)):
        display.warn(doubt)
    result = trial.perform(display)
    display.result(result)
    if page:
        from gossip_learning.testbed.studies.reports.run_report import write_report

        period = {"period": result["period"]} if options is RUN else {}
        command = options.command_line(values | period | {"report": page})
        write_report(page, trial.dataset.task, result, command, trial.notes)
        display.note([f"wrote {page}"])
    return result
