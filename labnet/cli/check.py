"""labnet check."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labnet.cli.options import CampaignArgument, JsonOption, SeedOption, SetOption, load_campaign
from labnet.errors import InputError

if TYPE_CHECKING:
    from labnet.campaign import Campaign
    from labnet.design.check.advice import Advice
    from labnet.design.check.assessment import Assessment


def check(
    path: CampaignArgument,
    run: Annotated[
        Path | None,
        typer.Option("--run", metavar="RUN", help="Forecast from the edges of an earlier run."),
    ] = None,
    noise: Annotated[
        float | None, typer.Option("--noise", help="The sensors' noise to assume in the forecast.")
    ] = None,
    connect: Annotated[
        bool, typer.Option("--connect", help="Also connect to every device. Nothing is fired.")
    ] = False,
    emulate: Annotated[
        bool, typer.Option("--emulate", help="Connect to emulated instruments instead.")
    ] = False,
    out: Annotated[
        Path,
        typer.Option(
            "--out", metavar="RUN", help="Where the run will go, if not here: is there room?"
        ),
    ] = Path(),
    sets: SetOption = None,
    seed: SeedOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say if the network is identifiable, list the stages and estimate time and disk.

    With a guess of the edges in the campaign, or with --run, also forecast the errors.
    """
    from labnet.cli.output import print_json, say, warn
    from labnet.design.check.assessment import assess
    from labnet.storage.space import require_room, run_bytes, sized

    campaign = load_campaign(path, sets, seed)
    assessment = assess(campaign)
    document: dict[str, Any] = assessment.to_dict()
    if assessment.errors and as_json:
        print_json(document | {"error": "\n".join(assessment.problems), "status": 2})
    assessment.require()
    shots = assessment.shots if assessment.seconds is not None else None
    document["bytes"] = shots and run_bytes(campaign, shots)
    if not as_json:
        say("\n".join(_describe(campaign, assessment)))
    if shots:
        if not as_json:
            say(f"The run file takes about {sized(document['bytes'])}.")
        try:
            document["warnings"] += require_room(campaign, shots, out)
        except InputError as error:
            if as_json:
                print_json(document | {"problems": [str(error)], "error": str(error), "status": 2})
            raise

    if advice := _advice(campaign, run, noise, document["warnings"]):
        document["advice"] = advice.to_dict()
        if not as_json:
            say("\n".join(["", *advice.lines()]))
    for warning in [] if as_json else document["warnings"]:
        warn(warning)
    if connect or emulate:
        from labnet.rig.rig import try_rig

        document["devices"] = try_rig(campaign, emulate=emulate)
        for name, identity in {} if as_json else document["devices"].items():
            say(f"Connected to {name}: {identity}")
    if as_json:
        print_json(document)


def _describe(campaign: "Campaign", assessment: "Assessment") -> list[str]:
    network = campaign.model
    rows = [("Stage", "Edges", "Excites", "Derivative", "Seen at")]
    rows += [
        (str(number), ", ".join(s.edges), ", ".join(s.excited), str(s.order), ", ".join(s.sensors))
        for number, s in enumerate(assessment.stages, 1)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    splines = len(network.splines)
    others = int(network.free.sum()) - sum(e.spline.size for e in network.edges if e.spline)
    others += len(campaign.calibration.unknown())
    counts = {"spline": splines, "unknown": others}
    size = " and ".join(f"{n} {noun}{'s' * (n > 1)}" for noun, n in counts.items() if n)
    verdict = "is identifiable" if assessment.rank is None else "is locally identifiable"
    if assessment.unknowns and assessment.rank is None:
        verdict = "is too large to test"
    lines = [
        f"The network {verdict}: {size or 'no unknowns'}, measured at "
        f"{', '.join(network.measured)}.",
        "",
        *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows),
        "",
    ]
    if assessment.seconds is None:
        return [*lines, "To acquire, set shots, interval and samples under [experiment]."]
    about = "at most" if campaign.experiment.excitation == "balanced" else "about"
    return [
        *lines,
        f"{assessment.shots} shots of the {assessment.design} design take {about} "
        f"{_duration(assessment.seconds)} on the bench, plus the devices' own delays.",
    ]


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s"


def _advice(
    campaign: "Campaign", run: Path | None, noise: float | None, warnings: list[str]
) -> "Advice | None":
    """The advice, if there is anything to base it on. Adds its warnings to the list."""
    import labnet
    from labnet.design.check.advice import advise

    if not (run or noise is not None or campaign.network.guess):
        return None
    try:
        advice = advise(campaign, labnet.identify(run) if run else None, noise=noise)
    except InputError as error:
        # Unless a forecast was asked for, a partial guess or experiment is no fault.
        if run or noise is not None or error.key == "experiment.limit":
            raise
        warnings.append(f"No forecast. {error}")
        return None
    warnings += advice.warnings
    return advice
