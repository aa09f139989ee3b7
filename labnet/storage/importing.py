"""Making a run from data that was taken elsewhere."""

from os import PathLike

from labnet.campaign import Calibration, Campaign
from labnet.errors import InputError
from labnet.storage.run import Run
from labnet.storage.run_writer import create_run
from labnet.storage.table import Table, read_table


def import_table(
    campaign: Campaign,
    table: str | PathLike[str] | Table,
    out: str | PathLike[str],
    *,
    calibration: Calibration | None = None,
) -> Run:
    """Store a shots table as a new run, whole or not at all. Its warnings stay with the run."""
    source = "The table" if isinstance(table, Table) else table
    table = table if isinstance(table, Table) else read_table(table, campaign)
    for sink in campaign.model.sinks:
        if not any(sink in shot.traces and shot.traces[sink].usable.any() for shot in table.shots):
            raise InputError(
                f'{source} has nothing to fit for the sink "{sink}". The column "y:{sink}" needs '
                "samples at t = 0 or later that are not flagged."
            )
    # No simulation made this data, so its truth must never be shown beside the result.
    campaign = campaign.without_simulation()
    return create_run(out, campaign, table.shots, calibration=calibration, warnings=table.warnings)
