import threading

from labnet import pacing


def test_other_threads_wait_until_the_outermost_drawing_ends(monkeypatch):
    monkeypatch.setattr(pacing, "_PATIENCE", 60)
    worker = threading.Thread(target=pacing.give_way, daemon=True)
    with pacing.in_front():
        with pacing.in_front():
            worker.start()
            pacing.give_way()  # the thread in front never waits for itself
        worker.join(0.1)
        assert worker.is_alive()
    worker.join(30)
    assert not worker.is_alive()
