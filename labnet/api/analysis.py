"""Putting a run's model to use: writing it out, and scoring it on other data."""

from collections.abc import Mapping
from typing import Any

from labnet.acquisition.results import identify
from labnet.campaign import Campaign
from labnet.campaign.given import File
from labnet.formats import exports
from labnet.formats.columns.options import Options
from labnet.formats.table.reader import Files, read_table
from labnet.identification.prediction import Score, score
from labnet.identification.result import Result
from labnet.identification.splines.formulas import chosen_formulas, with_formulas
from labnet.storage.run import Run


def export(run: Run | File, path: File, result: Result | None = None) -> list[str]:
    """Write the format that the extension names, identifying if it must. Returns any warnings."""
    stored = Run.open(run)
    return exports.export(stored, path, result or (lambda: identify(stored)))


def use_formulas(campaign: Campaign, result: Result, choices: Mapping[str, int | str]) -> Campaign:
    """The campaign with formulas in place of splines, for `identify(run, campaign=...)`.

    `choices` gives, by edge, the number from 1 or the family of one of `labnet.formulas(result)`.
    """
    return with_formulas(campaign, chosen_formulas(result, choices))


def predict(
    run: Run | File, table: Files, *, warmup: int = 0, result: Result | None = None, **options: Any
) -> Score:
    """Score the run's model, or `result`, on other shots. The `options` are `import_table`'s."""
    stored = Run.open(run)
    others = read_table(table, stored.campaign, Options(**options))
    result = result or identify(stored)
    found = score(result, others.shots, warmup=warmup)
    return found._replace(warnings=(*result.warnings, *others.warnings, *found.warnings))
