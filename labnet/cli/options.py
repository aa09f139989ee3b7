"""The arguments and options that several commands share."""

import enum
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labnet.errors import InputError, did_you_mean

if TYPE_CHECKING:
    from labnet.campaign import Campaign
    from labnet.storage.run import Run


class Method(enum.StrEnum):
    trajectory = "trajectory"
    derivative = "derivative"


CampaignArgument = Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="A campaign file.")]
RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A run file.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a setting, as in experiment.shots=20. The value is TOML. Repeatable.",
    ),
]
SeedOption = Annotated[
    int | None, typer.Option("--seed", metavar="N", help="Use this seed, not the campaign's.")
]
JsonOption = Annotated[
    bool, typer.Option("--json", help="Print one JSON document and nothing else.")
]
EmulateOption = Annotated[
    bool, typer.Option("--emulate", help="Run the real drivers against emulated instruments.")
]
CalibrationOption = Annotated[
    Path | None, typer.Option("--calibration", metavar="FILE", help="A file from labnet calibrate.")
]
MethodOption = Annotated[
    Method,
    typer.Option(
        "--method",
        case_sensitive=False,
        help="Fit whole trajectories, or their derivatives at t = 0 as the paper does.",
    ),
]
SelectOption = Annotated[
    bool, typer.Option("--select", help="Drop the terms that the data does not support.")
]
FormulaOption = Annotated[
    list[str] | None,
    typer.Option(
        "--formula",
        metavar="EDGE=N",
        help="Refit with the Nth formula that is offered for a spline, or a family. Repeatable.",
    ),
]


def load_campaign(path: Path, sets: Sequence[str] | None, seed: int | None) -> "Campaign":
    from labnet.campaign import Campaign

    return Campaign.load(path, overrides=sets or (), seed=seed)


def open_run(
    path: Path,
    calibration: Path | None,
    sets: Sequence[str] | None,
    seed: int | None,
    formulas: Sequence[str] | None = None,
) -> "Run":
    """The run as the options would have it, so that an export records what the fit used."""
    from labnet.campaign.given import as_calibration
    from labnet.storage.run import Run

    run = Run.open(path)
    campaign = run.campaign
    if settings := parse_settings(sets, seed):  # the truth may not suit another network
        campaign = campaign.without_simulation().with_settings(settings)
    run = run.viewed_with(campaign, as_calibration(calibration) or run.calibration)
    return _with_formulas(run, formulas) if formulas else run


def _with_formulas(run: "Run", formulas: Sequence[str]) -> "Run":
    import labnet

    choices = dict(text.rpartition("=")[::2] for text in formulas)
    if "" in choices:
        raise InputError('Give --formula an edge and a number, as in --formula "1 -> 2=1".')
    campaign = run.campaign.without_simulation()
    campaign = labnet.use_formulas(campaign, labnet.identify(run), choices)
    return run.viewed_with(campaign, run.calibration)


def parse_settings(sets: Sequence[str] | None, seed: int | None) -> dict[str, Any]:
    """What --set and --seed ask for, for a campaign that is stored in a run."""
    from labnet.campaign.keys import parse_setting

    return dict(map(parse_setting, sets or ())) | ({} if seed is None else {"seed": seed})


def example_file(name: str) -> Path:
    from labnet.campaign.examples import packaged_examples

    examples = packaged_examples()
    if name.removesuffix(".toml") not in examples:
        raise InputError(f'There is no example "{name}". {did_you_mean(name, examples)}')
    return examples[name.removesuffix(".toml")]
