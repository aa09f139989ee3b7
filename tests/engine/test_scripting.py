import csv
import math
import runpy
from concurrent.futures import ThreadPoolExecutor

import pytest

import labnet
from labnet import InputError, Scheduler, ShotPlan

PLANS = [ShotPlan({"a": 0.1 * n - 0.6, "b": (-1) ** n * 0.5}) for n in range(12)]


class OneByOne:
    def total(self, campaign):
        return 4

    def next_batch(self, progress):
        assert progress.campaign.simulation is None and len(progress.shots()) == progress.fired
        return PLANS[progress.fired : 4][:1]


def areas(run):
    return [shot.pulses["b"].area for shot in run.shots()]


def test_every_public_name_loads():
    assert all(getattr(labnet, name) for name in labnet.__all__)


def test_a_run_exports_imports_and_predicts_itself_to_the_noise(campaign, path):
    run, file = labnet.acquire(campaign, path), path.with_suffix(".csv")
    labnet.export(run, file)
    imported = labnet.import_table(campaign, file, path.with_name("imported"))
    assert labnet.predict(imported, file).rmse == pytest.approx(1e-3, rel=0.2)
    with pytest.raises(InputError, match="no rig"):
        labnet.add_shots(imported, PLANS)


def test_a_list_resumes_without_its_script_and_takes_more_shots(campaign, path, stop_at):
    run = labnet.resume(stop_at(Scheduler.new(campaign, path, design=PLANS), 4))
    assert areas(run) == [0.5, -0.5] * 6
    before = labnet.identify(run)
    labnet.add_shots(run, [ShotPlan({"a": 1, "b": 1}), ShotPlan({"a": -1, "b": -1})])
    after = labnet.identify(run)
    assert areas(run)[12:] == [1, -1] and (after.shots, run.status) == (14, "finished")
    assert after.estimates[1].stderr < before.estimates[1].stderr


def test_added_shots_replace_what_an_unfinished_run_had_yet_to_fire(campaign, path, stop_at):
    run = labnet.add_shots(stop_at(Scheduler.new(campaign, path), 3), PLANS[:2])
    assert (run.count, run.total, run.plans(3)) == (5, 5, PLANS[:2])


def test_a_scripts_design_is_needed_to_resume(campaign, path, stop_at):
    stop_at(Scheduler.new(campaign, path, design=OneByOne()), 2)
    with pytest.raises(InputError, match="OneByOne"):
        labnet.resume(path)
    assert areas(labnet.resume(path, design=OneByOne())) == [0.5, -0.5] * 2


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (ShotPlan({"a": 0.9}), "outside -0.8 to 0.8"),
        (ShotPlan({"a": math.nan}), "outside"),
        (ShotPlan({"A": 0.1}), 'Did you mean "a"'),
        (ShotPlan(steps={"a": 0.1}), "excitation"),
        ({"a": 0.1}, "not a plan"),
    ],
)
def test_one_bad_plan_refuses_the_list_before_anything_fires(campaign, path, plan, message):
    with pytest.raises(InputError, match=f"Shot 13 .*{message}"):
        labnet.acquire(
            campaign.with_settings({"experiment.limit": 0.8}), path, design=[*PLANS, plan]
        )
    assert not path.exists()


def test_an_own_shot_that_would_take_a_hidden_node_past_its_limit_is_refused(campaign, path):
    run = labnet.acquire(campaign.with_settings({"experiment.limit": {"b": 1.2}}), path)
    # From a = -1, b climbs by 1.5 in the shot's one second.
    with pytest.raises(InputError, match=r'node "b" to about (2|1\.99)'):
        labnet.add_shots(run, [ShotPlan({"a": -1, "b": 0.5})])
    assert labnet.add_shots(run, [ShotPlan({"a": -1, "b": -0.5})]).count == 21


def test_a_sweep_goes_on_after_a_failed_member_and_an_interruption(campaign, tmp_path, monkeypatch):
    grid = {"experiment.shots": [1, 10], "name": ["=1+1"]}

    def interrupt(row):
        if row["status"] == "finished":
            raise KeyboardInterrupt

    def summary(folder):
        with open(tmp_path / folder / "summary.csv", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    with pytest.raises(KeyboardInterrupt):
        labnet.sweep(campaign, tmp_path / "a", grid, seeds=[1, 2], on_member=interrupt)
    assert [row["status"] for row in summary("a")] == ["failed", "failed", "finished", "pending"]
    [done] = map(labnet.Run, (tmp_path / "a").glob("*.labnet"))
    log = done.log()
    rows = labnet.sweep(campaign, tmp_path / "a", grid, seeds=[1, 2])
    assert done.log() == log and "shots" in rows[0]["message"]
    assert rows[3]["rms_error"] < 0.01 and rows[3]["b -> c: x value"] == pytest.approx(2, abs=0.01)
    with ThreadPoolExecutor(2) as executor:
        labnet.sweep(campaign, tmp_path / "b", grid, seeds=[1, 2], executor=executor)
    assert summary("a") == summary("b") and summary("a")[0]["name"] == "'=1+1"
    changed = campaign.with_settings({"simulation.noise": 0.1})
    assert labnet.sweep(changed, tmp_path / "a", grid, seeds=[2])[1]["run"] != rows[3]["run"]


def test_members_with_devices_never_reach_the_executor(examples, tmp_path):
    campaign = labnet.Campaign.load(
        examples / "path3-board.toml", overrides=["experiment.shots=10"]
    )
    with ThreadPoolExecutor() as closed:
        pass
    [row] = labnet.sweep(campaign, tmp_path, executor=closed, emulate=True)
    assert (row["status"], row["shots"]) == ("finished", 20)


@pytest.mark.parametrize(
    ("script", "says"),
    [
        ("follow_and_stop", "valve -> pipe is -"),
        ("own_design", "error at x = 2"),
        ("noise_sweep", "0.0001 2 finished"),
    ],
)
def test_the_example_scripts(examples, script, says, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(examples / f"{script}.py"), run_name="__main__")
    assert says in capsys.readouterr().out
