"""Making a run from data that was taken elsewhere."""

from pathlib import Path
from typing import Any

from labnet.campaign import Calibration, Campaign
from labnet.campaign.given import File, as_calibration, as_campaign
from labnet.errors import InputError
from labnet.formats.columns.options import Options
from labnet.formats.table.reader import Files, Table, read_table
from labnet.storage.run import Run
from labnet.storage.run_writer import create_run, require_free


def import_table(
    campaign: Campaign | File,
    table: Files | Table,
    out: File,
    *,
    calibration: Calibration | File | None = None,
    **options: Any,
) -> Run:
    """Store files' shots as a new run, whole or not at all. Their warnings stay with the run.

    The `options` are those of `labnet import`, as in `columns={"V3": "y:3"}, x0={"1": 0.5}`.
    """
    require_free(Path(out))  # before a long read
    campaign, calibration = as_campaign(campaign), as_calibration(calibration)
    table = table if isinstance(table, Table) else read_table(table, campaign, Options(**options))
    campaign, warnings = as_recorded(campaign, table)
    return create_run(
        out,
        campaign,
        table.shots,
        calibration=calibration,
        warnings=warnings,
        sources=table.sources,
    )


def as_recorded(campaign: Campaign, table: Table) -> tuple[Campaign, list[str]]:
    """The campaign with only the sensors that the table has, and all the warnings of its run."""
    source = table.sources[0] if table.sources else "The table"
    network, warnings = campaign.model, list(table.warnings)
    present = {n for shot in table.shots for n, trace in shot.traces.items() if trace.usable.any()}
    for node in (node for node in network.measured if node not in present):
        if node in network.sinks:
            raise InputError(
                f'{source} has nothing to fit for the sink "{node}". The column "y:{node}" needs '
                "samples at t = 0 or later that are not flagged."
            )
        warnings.append(f'The table has no samples of "{node}" to fit, so it counts as hidden.')
    recorded = [node for node in network.measured if any(node in s.traces for s in table.shots)]
    if len(recorded) < len(network.measured):
        campaign = campaign.with_settings({"network.measured": recorded})
    # No simulation made this data, so its truth must never be shown beside the result.
    return campaign.without_simulation(), warnings
