"""Long runs on emulated instruments, with faults on the wire, killed again and again.

python -m benchmarks.soak [--kills 300] [--shots 10000]

Exits 1 if a shot is lost, doubled or corrupted. A shot is lost if it is missing at the end, or if
it was reported as stored and was not there, bit for bit, after any later kill. It is doubled if it
was stored twice or has another's samples. It is corrupted if its pulses are not the planned ones,
or its samples are not what SciPy makes of those pulses.
"""

import argparse
import multiprocessing
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import labnet
from benchmarks.wire import example, residuals
from labnet.storage.run_writer import RunWriter
from labnet.storage.schema import encode_shot
from labnet.structure.stages import stages
from labnet_firmware_sim.faults import Faults

SHARES = {"path3-board": 0.3, "path3-visa": 0.3, "path3-scope": 0.2, "pump": 0.2}
FAULTS = 0.1  # the share of shots that meet one
CORRUPTED = 8  # standard deviations; the scope's rounding errors are not Gaussian


def sitting(campaign, path, pipe):
    """In the process that is killed: acquire, and report each commit and each fault."""
    add_shot, strike = RunWriter.add_shot, Faults._strike

    def stored(writer, shot, *arguments, **options):
        add_shot(writer, shot, *arguments, **options)
        if shot.kind == "design":
            pipe.send((shot.index, encode_shot(shot)[0], time.time()))

    def struck(*arguments, **options):
        if kind := strike(*arguments, **options):
            pipe.send(kind)
        return kind

    RunWriter.add_shot, Faults._strike = stored, struck
    if path.exists():
        labnet.resume(path)
    else:
        labnet.acquire(labnet.Campaign.from_toml(campaign), path, emulate=True)


class Ledger:
    """What the killed processes said that they had stored."""

    def __init__(self):
        self.said, self.faults, self.twice, self.lost = {}, Counter(), 0, set()
        self.lag = 0.0  # the longest that a shot was still missing from a copy of the one file

    def listen(self, pipe, until=float("inf")):
        try:
            while len(self.said) < until:
                if isinstance(news := pipe.recv(), str):
                    self.faults[news] += 1
                else:
                    self.twice += news[0] in self.said
                    self.said[news[0]] = news[1:]
        except (EOFError, OSError):
            pass

    def audit(self, path, began, killed):
        if not path.exists():
            self.lost |= self.said.keys()
            return
        # On copies, so that the next sitting meets the files as the kill left them.
        with tempfile.TemporaryDirectory() as folder:
            alone, both = (Path(folder, name) for name in ("alone", "both"))
            for source, target in ((path, alone), (path, both), (f"{path}-wal", f"{both}-wal")):
                if Path(source).exists():
                    shutil.copy(source, target)
            self.lost |= self._missing(both)
            moments = (self.said[index][1] for index in self._missing(alone))
            self.lag = max([self.lag, *(killed - moment for moment in moments if moment > began)])

    def _missing(self, path):
        held = {shot.index: encode_shot(shot)[0] for shot in labnet.Run.open(path).iter_shots()}
        return {index for index, (checksum, _) in self.said.items() if held.get(index) != checksum}


def soak(name, shots, kills, folder):
    planned = len(stages(example(name, {}).model))
    campaign = example(name, {"experiment.shots": shots // planned, "simulation.faults": FAULTS})
    path, ledger, draw = folder / name, Ledger(), random.Random(name)
    context, killed = multiprocessing.get_context("forkserver"), 0
    context.set_forkserver_preload(["benchmarks.wire", "labnet.api.scripting", "pyvisa_py"])
    for goal in [*sorted(draw.sample(range(shots - 20), kills)), float("inf")]:
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(target=sitting, args=(campaign.to_toml(), path, theirs))
        began = time.time()
        process.start()
        theirs.close()
        if goal < shots:
            if draw.random() < 0.15:  # while it opens the file and connects
                time.sleep(draw.uniform(0, 0.5))
            else:
                ledger.listen(ours, until=goal)
                time.sleep(draw.uniform(0, 0.05))
            process.kill()
        ended = time.time()
        ledger.listen(ours)
        process.join()
        if process.exitcode > 0:
            sys.exit(f"{name}: a sitting failed by itself.")
        killed += process.exitcode < 0
        ledger.audit(path, began, ended)
    return judge(name, campaign, labnet.Run.open(path), ledger, killed)


def judge(name, campaign, run, ledger, killed):
    stored, plans = run.shots(), run.plans()
    misses = [residuals(campaign, shot) for shot in stored]
    sigma = 1.4826 * np.median(np.abs(np.concatenate(misses)))
    lost = len(ledger.lost | set(range(run.total)) - {shot.index for shot in stored})
    driven = [shot for shot in stored if any(pulse.area for pulse in shot.pulses.values())]
    doubled = ledger.twice + len(driven) - len({encode_shot(shot)[2] for shot in driven})
    corrupted = 0
    for shot, miss in zip(stored, misses, strict=True):
        asked, (trace,) = plans[shot.index].impulses, shot.traces.values()
        given = dict.fromkeys(asked, 0.0) | {node: p.area for node, p in shot.pulses.items()}
        corrupted += bool(
            len(trace.values) != campaign.experiment.samples
            or any(abs(area - asked.get(node, 0.0)) > 0.01 for node, area in given.items())
            or np.abs(miss).max(initial=0) > CORRUPTED * sigma
        )
    print(
        f"{name:12}{len(stored):7}{killed:7}{ledger.faults.total():8}{lost:6}{doubled:9}"
        f"{corrupted:11}{sigma:11.2g}{ledger.lag:12.2f}",
        flush=True,
    )
    return not (lost or doubled or corrupted)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=300)
    parser.add_argument("--shots", type=int, default=10_000)
    asked = parser.parse_args()
    print("              shots  kills  faults  lost  doubled  corrupted  residuals  copy's lag s")
    with tempfile.TemporaryDirectory() as folder:
        sound = [
            soak(name, round(share * asked.shots), round(share * asked.kills), Path(folder))
            for name, share in SHARES.items()
        ]
    return 0 if all(sound) else 1


if __name__ == "__main__":
    sys.exit(main())
