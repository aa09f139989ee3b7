"""Build a campaign in code, follow its events, stop it early, and finish it later."""

import labnet
from labnet import events

campaign = labnet.Campaign(
    network={"edges": ["valve -> pipe", "pipe -> tank"], "dictionary": ["x", "x^2"]},
    experiment={"shots": 20, "interval": 0.1, "samples": 11},
    simulation={"noise": 1e-3, "edges": {"valve -> pipe": "-2*x + x^2", "pipe -> tank": "0.5*x"}},
)
scheduler = labnet.Scheduler.new(campaign, "followed.labnet")


def follow(event: events.Event) -> None:
    match event:
        case events.ShotCommitted(done=10):
            scheduler.stop()  # pause() and resume() work from any thread too
        case events.EstimateUpdated(result=result):
            print(f"after {result.shots} shots, pipe -> tank is {result.edges['pipe -> tank']}")


scheduler.subscribe(follow)
run = scheduler.run()
print(f"{scheduler.state} with {run.count} of {run.total} shots")

result = labnet.identify(labnet.resume(run))
print(f"valve -> pipe is {result.edges['valve -> pipe']}")
