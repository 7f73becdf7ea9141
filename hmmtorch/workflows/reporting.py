"""Summarising a sweep."""

from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.errors import InputError
from hmmtorch.evaluation.jobs import read_jobs
from hmmtorch.evaluation.pages import write_page
from hmmtorch.evaluation.predictions import write_rows
from hmmtorch.evaluation.sweep import Sweep
from hmmtorch.evaluation.sweep_charts import charts_section


def report(folder: PathLike, *, output: PathLike | None = None) -> Sweep:
    """Collect and summarise the results of every run under ``folder``.

    Args:
        folder: Where the runs are, at any depth.
        output: A folder for report.html, its charts and tables, and summary.csv, jobs.csv and
            comparisons.csv.
    """
    sweep = Sweep(read_jobs(user_path(folder)))
    if output is None:
        return sweep
    output = user_path(output)
    if (output / "metrics.json").exists():
        raise InputError(
            f"{output} holds a run, whose own report would be lost. Set another output."
        )
    write_rows(sweep.summary_rows(), output / "summary.csv")
    write_rows(sweep.job_rows(), output / "jobs.csv")
    compared = sweep.by_checkpoint()
    write_rows(compared.comparison_rows(), output / "comparisons.csv")
    sections = []
    if sweep.outcomes and sweep.keys:
        sections.append(charts_section(compared if compared.keys else sweep))
    sections += [compared.side_by_side()] if compared.systems[1:] else []
    sections += [sweep.ranking()] * bool(sweep.outcomes) + [sweep.failures()] * bool(sweep.failed)
    write_page(
        output / "report.html",
        title=f"The sweep in “{folder}”",
        verdicts=sweep.verdicts(),
        notes=[f"{len(sweep.jobs) - len(sweep.failed)} of {len(sweep.jobs)} jobs have results."],
        sections=sections,
    )
    return sweep
