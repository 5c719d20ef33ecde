"""Several devices share the work of `vkncnn run`, under one progress bar."""

import threading
from collections import deque
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing
from itertools import count, islice
from pathlib import Path

import numpy as np
import pytest
from enlarging import ENLARGE, doubled, noise, opened
from rich.progress import Progress

from vkncnn.tools.cli.devices import ITEMS_A_DEVICE, Devices
from vkncnn.tools.cli.progress import FileProgress, RunProgress
from vkncnn.tools.cli.sources import Source

PATIENCE = 60


def reading_ahead(model, items, progress):
    """An operation that, like `map`, takes three items before it gives a result."""
    ahead = deque()

    def following():
        ahead.extend(islice(items, 3 - len(ahead)))
        return model(ahead.popleft()) if ahead else None

    return iter(following, None)


def results(devices, items):
    return [result for result, _ in devices.map(reading_ahead, items, print)]


def test_each_item_is_done_once_and_both_devices_work_at_the_same_time():
    meeting, done = threading.Barrier(2, timeout=PATIENCE), []

    def device():
        calls = count()

        def run(item):
            if next(calls) == 0:
                meeting.wait()
            done.append(item)
            return -item

        return run

    with closing(Devices([device(), device()])) as devices:
        assert results(devices, range(50)) == [-item for item in range(50)]
    assert sorted(done) == list(range(50))


def test_an_error_belongs_to_its_caller():
    with closing(Devices([lambda item: 12 // item])) as devices, ThreadPoolExecutor(3) as pool:
        jobs = [pool.submit(results, devices, items) for items in ([1, 2], [3, 0, 4], [6])]
        assert (jobs[0].result(PATIENCE), jobs[2].result(PATIENCE)) == ([12, 6], [2])
        assert isinstance(jobs[1].exception(PATIENCE), ZeroDivisionError)


def test_frames_are_read_only_a_little_ahead_and_closing_stops_them():
    frames = count()
    with closing(Devices([str])) as devices:
        endless = devices.map(reading_ahead, frames, print)
        assert [result for result, _ in islice(endless, 10)] == list("0123456789")
        assert next(frames) < 10 + ITEMS_A_DEVICE
    with pytest.raises(CancelledError):
        next(endless)


def test_a_folder_is_shared(shell):
    (shell.folder / "in").mkdir()
    for seed in range(9):
        noise(seed).save(shell.folder / f"in/{seed}.png")
    reports = shell.json(f"{ENLARGE} in -o large -d cpu,cpu")
    assert [len(report["devices"]) for report in reports] == [1] * 9
    for seed, report in enumerate(reports):
        np.testing.assert_array_equal(opened(shell.folder / report["output"]), doubled(noise(seed)))


def test_one_bar_follows_files_frames_and_tiles(tmp_path):
    sources = [Source(Path(name), tmp_path / name) for name in ("done.png", "a.gif")]
    for source in sources:
        source.path.write_bytes(bytes(99))
    bars = Progress(disable=True)
    run = RunProgress(bars, sources)
    FileProgress(run, sources[0]).finish(worked=False)
    animation = FileProgress(run, sources[1])
    next(animation.count_frames("abcd", 4))
    animation.show_tiles(1, 5)
    (bar,) = bars.tasks
    assert (bar.percentage, bar.description) == (pytest.approx(30), "1/2 files, a.gif frame 1/4")
    animation.finish(worked=True)
    assert bar.percentage == pytest.approx(100)
