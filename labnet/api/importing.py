"""Making a run from data that was taken elsewhere."""

from pathlib import Path

from labnet.campaign import Calibration, Campaign
from labnet.campaign.given import File, as_calibration, as_campaign
from labnet.errors import InputError
from labnet.formats.table.reader import Table, read_table
from labnet.storage.run import Run
from labnet.storage.run_writer import create_run, require_free


def import_table(
    campaign: Campaign | File,
    table: File | Table,
    out: File,
    *,
    calibration: Calibration | File | None = None,
) -> Run:
    """Store a shots table as a new run, whole or not at all. Its warnings stay with the run."""
    require_free(Path(out))  # before a long read
    campaign, calibration = as_campaign(campaign), as_calibration(calibration)
    source = "The table" if isinstance(table, Table) else table
    table = table if isinstance(table, Table) else read_table(table, campaign)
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
    campaign = campaign.without_simulation()
    return create_run(out, campaign, table.shots, calibration=calibration, warnings=warnings)
