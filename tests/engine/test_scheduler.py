import threading

import numpy as np
import pytest

import labnet
from labnet import InputError, Scheduler, events
from labnet.acquisition import listeners, quick_fit
from labnet.model.shot import Shot, Trace
from labnet.rig.devices import Devices
from labnet.storage.run_writer import RunWriter

LONG = 60  # seconds, after which a wait has hung


def of_kind(seen, kind):
    return [event for event in seen if isinstance(event, kind)]


def test_the_main_job(campaign, path):
    run = labnet.acquire(campaign, path)
    result = labnet.identify(run)
    assert result.edges["a -> b"](np.array([0.5, -1])) == pytest.approx([-0.375, 1.5], abs=0.01)
    assert (result.shots, run.status, result.warnings) == (20, "finished", ())
    assert (run.campaign, len(run.plans())) == (campaign, 20)
    assert run.identities and {"labnet", "numpy", "created"} <= run.provenance.keys()
    assert list(path.parent.iterdir()) == [path]


def test_events_tell_the_whole_run_in_order(campaign, path):
    scheduler, seen = Scheduler.new(campaign, path), []
    scheduler.subscribe(seen.append)
    scheduler.run()
    states = [event.state for event in of_kind(seen, events.StateChanged)]
    assert states == ["connecting", "running", "fitting", "finished"]
    assert [event.done for event in of_kind(seen, events.ShotCommitted)] == list(range(1, 21))
    estimates = of_kind(seen, events.EstimateUpdated)
    counts = [event.result.shots for event in estimates]
    assert 10 in counts and counts == sorted(counts)  # one after the first stage
    assert estimates[-1].final and estimates[-1].result is scheduler.result


def test_an_estimate_arrives_in_mid_stage(campaign, path, before_shot):
    arrived, waited = threading.Event(), []
    before_shot(6, lambda: waited.append(arrived.wait(LONG)))
    labnet.acquire(
        campaign, path, on_event=lambda e: isinstance(e, events.EstimateUpdated) and arrived.set()
    )
    assert waited == [True]


def test_stuck_and_failing_listeners_change_nothing(campaign, path, table, monkeypatch, caplog):
    monkeypatch.setattr("labnet.acquisition.scheduler._LISTENERS_PATIENCE", 0.2)
    scheduler, release = Scheduler.new(campaign, path), threading.Event()
    scheduler.subscribe(lambda event: release.wait())
    scheduler.subscribe(lambda event: 1 / 0)
    run = scheduler.run()
    release.set()
    assert table(run) == table(labnet.acquire(campaign, path.with_name("alone")))
    assert caplog.text.count("A listener failed") == 1


def test_a_lagging_listener_loses_old_shots_but_no_notice():
    hub, seen, release = listeners.Listeners(), [], threading.Event()
    hub.add(lambda event: release.wait() and seen.append(event))
    trace = Trace(np.zeros(100_000), np.zeros(100_000))
    for index in range(100):
        hub.emit(events.Notice("info", str(index)))
        hub.emit(events.ShotCommitted(Shot(index, {}, {"c": trace}), index + 1, 100, None))
    release.set()
    hub.close(LONG)
    assert [int(event.message) for event in of_kind(seen, events.Notice)] == list(range(100))
    assert len(of_kind(seen, events.ShotCommitted)) <= 11 and seen[-1].done == 100


def test_a_quick_fit_is_bounded_and_spread_over_the_stages(campaign, path, monkeypatch):
    run = labnet.acquire(campaign.with_settings({"experiment.samples": 300}), path)
    fitted, fit = [], quick_fit.fit
    monkeypatch.setattr(quick_fit, "fit", lambda c, s, **k: fitted.extend(s) or fit(c, s, **k))
    result = quick_fit.QuickFit(run, run.campaign, None, most_shots=8)(20)
    assert np.bincount([shot.stage for shot in fitted]) == pytest.approx([4, 4], abs=1)
    assert max(len(shot.traces["c"].times) for shot in fitted) <= 64
    assert result.values == pytest.approx([-1, 0.5, 2, 0], abs=0.01)


def test_a_paused_run_holds_and_can_be_read_but_not_written(campaign, path, before_shot):
    scheduler, paused = Scheduler.new(campaign, path), threading.Event()
    scheduler.subscribe(lambda event: event == events.StateChanged("paused") and paused.set())
    before_shot(5, scheduler.pause)
    scheduler.start()
    assert paused.wait(LONG)
    result = labnet.identify(path)
    assert result.shots == 6 and "still being written" in result.warnings[-1]
    assert result.edges["b -> c"](1.0) == pytest.approx(2, abs=0.01)
    assert result.edges["a -> b"].terms["x"].stderr == np.inf
    with pytest.raises(InputError, match="only one writer"):
        labnet.resume(path)
    scheduler.resume()
    assert scheduler.wait(LONG) and scheduler.result.shots == 20


def test_stop_makes_the_rig_safe_while_the_designs_fit_hangs(campaign, path, monkeypatch):
    scheduler, release, order = Scheduler.new(campaign, path), threading.Event(), []
    monkeypatch.setattr(quick_fit, "fit", lambda *_, **__: scheduler.stop() or release.wait())
    monkeypatch.setattr(Devices, "make_safe", lambda _: order.append("safe"))
    close = RunWriter.close
    monkeypatch.setattr(RunWriter, "close", lambda *a: order.append("closed") or close(*a))
    run = scheduler.run()
    release.set()
    assert (scheduler.state, run.status, run.count) == ("stopped", "stopped", 10)
    assert order == ["safe", "closed"]


def test_the_target_ends_a_run_and_a_missed_one_warns(campaign, path):
    settings = {"experiment.shots": 100, "experiment.target": 1e-3}
    result = labnet.identify(labnet.acquire(campaign.with_settings(settings), path))
    assert result.shots < 150 and not result.warnings
    assert max(found.stderr for found in result.estimates) <= 1e-3
    run = labnet.acquire(campaign.with_settings({"experiment.target": 1e-9}), path.with_name("b"))
    assert run.count == 20 and "not reached" in labnet.identify(run).warnings[-1]


def test_max_time_counts_bench_time_across_sittings(campaign, path, stop_at):
    timed = campaign.with_settings({"experiment.max_time": 13.0})  # each shot takes 1 s
    run = labnet.resume(stop_at(Scheduler.new(timed, path), 4))
    assert (run.count, run.status, run.seconds) == (13, "finished", pytest.approx(13))
    assert "max_time" in labnet.identify(run).warnings[-1]
