"""Cascaded Tanks (Schoukens, Mattsson, Wigren and Noel): fit one record, and predict the other."""

import argparse
from pathlib import Path

from labnet.campaign import Campaign
from labnet.formats.table.reader import read_table
from labnet.identification.fit import fit
from labnet.identification.prediction import score

EXAMPLE = Path(__file__).parent.parent / "examples" / "cascaded-tanks.toml"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds cascaded-tanks-{estimation,test}.csv")
    parser.add_argument("--splines", action="store_true", help="with no terms and no rims")
    options = parser.parse_args()
    folder, campaign = options.folder, Campaign.load(EXAMPLE)
    if options.splines:
        campaign = Campaign(network={"edges": campaign.network.edges, "measured": ["lower"]})
    first, second = (
        read_table(folder / f"cascaded-tanks-{part}.csv", campaign).shots
        for part in ("estimation", "test")
    )
    result = fit(campaign, first)
    for name, edge in result.edges.items():
        print(f"{name}: {edge}")
    print(*result.parameters.items(), *result.warnings, sep="\n")
    print(f"Fitted in {result.seconds:.1f} s, to {result.noise['lower']:.3f} V")
    print(f"Test error, after 50 samples: {score(result, second, warmup=50).rmse:.3f} V")


if __name__ == "__main__":
    main()
