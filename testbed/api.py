"""`simulate`, `run` and `study` as Python functions. The commands do the same.

Each imports the heavy modules only once its options have passed, so a mistake is reported at once.
"""

import logging
from os import PathLike
from pathlib import Path
from typing import Any

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.testbed.console import Display, require_writable
from gossip_learning.testbed.experiment.documents import Result, StudyResult
from gossip_learning.testbed.experiment.options.commands import RUN, SIMULATE, STUDY, Request
from gossip_learning.testbed.experiment.options.values import Options
from gossip_learning.testbed.experiment.options.variation import design

# Unless a program sets up logging, it sees the warnings only.
_LOGGED = Display(logging.getLogger("gossip_learning.testbed"))


def simulate(data: Any, **options: Any) -> Result:
    """Measure convergence on virtual time, and return what `--json` prints.

    `data` is a path, a bundled name, a data frame, or a pair of features and labels. The options
    are the flags of `gossip-testbed simulate`, with underscores. A mistake raises `InputError`.
    """
    return perform(SIMULATE, _LOGGED, data=data, **options)


def run(data: Any, **options: Any) -> Result:
    """As `simulate`, with real UDP peers, and the flags of `gossip-testbed run`."""
    return perform(RUN, _LOGGED, data=data, **options)


def study(data: Any = None, **options: Any) -> StudyResult:
    """Run every combination of `vary`, such as `{"drop": [0, 0.5]}`, and write the folder `out`.

    The other options are the flags of `gossip-testbed study`. It returns the page's `table`, and
    the runs that `failed`.
    """
    return compare(_LOGGED, data=data, **options)


def compare(display: Display, /, vary: Any = None, **given: Any) -> StudyResult:
    values = STUDY.changed(given)
    planned = design(values, vary or {}, display.warn)

    from gossip_learning.testbed.studies.conduct import Study
    from gossip_learning.testbed.studies.page import write_study
    from gossip_learning.testbed.studies.summary import table_of

    outcome = Study(planned, display)
    outcome.perform()
    write_study(outcome, STUDY.command_line(values, *planned.flags))
    display.table(table_of(outcome.summaries))
    return outcome.to_json()


def perform(
    options: Options[Request], display: Display, /, report: Any = None, **given: Any
) -> Result:
    if not isinstance(report, str | PathLike | None):
        raise InputError(f"--report takes a path, not {quoted(report)}")
    values, page = options.changed(given), None if report is None else Path(report)
    request = options.build(values).settled()
    data, scenario, plugins = request.data, request.scenario, request.plugins
    require_writable(page, data.data, data.test, scenario.topology, scenario.churn_trace, *plugins)

    from gossip_learning.testbed.trial import plan

    trial = plan(options, values)
    display.note(trial.notes)
    display.warn_of_unused(trial.plugins, [trial.dataset.task.learner.name])
    for doubt in trial.experiment.doubts(len(trial.dataset.shares)):
        display.warn(doubt)
    result = trial.perform(display)
    display.result(result)
    if page:
        from gossip_learning.testbed.studies.reports.page import write_report

        period = {"period": result["period"]} if options is RUN else {}
        command = options.command_line(values | period | {"report": page})
        write_report(page, trial.dataset.task, result, command, trial.notes)
        display.note([f"wrote {page}"])
    return result
