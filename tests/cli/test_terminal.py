"""The progress that a terminal shows."""

from bids_jtvmpm.cli.terminal import QueueProgress, progress


def test_the_time_left_follows_the_pace_so_far():
    now = [0.0]
    queue_progress = QueueProgress(lambda: now[0])
    for _ in range(50):
        queue_progress.queue()
    assert str(queue_progress) == "0 of 50 acquisitions done"
    now[0] = 200
    queue_progress.finish()
    queue_progress.finish()
    assert str(queue_progress) == "2 of 50 acquisitions done, about 1 h 20 min left"
    now[0] = 260
    assert str(queue_progress).endswith("1 h 19 min left")


def test_a_terminal_shows_the_queue_and_names_as_text(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    with progress(True) as announce:
        for name, stage in [
            ("[b]a", "queued"),
            ("b", "queued"),
            ("[b]a", "fitting"),
            ("[b]a", "done"),
        ]:
            announce(name, stage)
    shown = capsys.readouterr().err
    assert "1 of 2 acquisitions done, about 1 min left" in shown
    assert "[b]a: done" in shown
