"""`vkncnn run` on folders and pipes: what it takes, what it replaces, and what an interruption leaves."""

import io
import json
import os
import signal
import sys

import numpy as np
import pytest
from enlarging import ENLARGE, doubled, noise, opened
from PIL import Image

from vkncnn.tools.shared import whole_files
from vkncnn.tools.shared.whole_files import remove_abandoned_drafts, whole_file

needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and links")


def fill(shell, *names):
    for seed, name in enumerate(names):
        (shell.folder / name).parent.mkdir(parents=True, exist_ok=True)
        noise(seed).save(shell.folder / name)


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def on_event(event, condition, action):
    """Return code that acts when Python audits such an event."""
    return f"sys.addaudithook(lambda event, given: {action} if event == {event!r} and {condition} else None)"


def test_all_that_is_skipped_is_named(shell):
    fill(shell, "album/a.png", "album/june/b.png", "album/.hidden.png")
    (shell.folder / "album/c.cr2").write_bytes(b"raw")
    said = shell.warns(f"{ENLARGE} album -o large").replace(os.sep, "/").splitlines()
    assert [line.split(":")[0] for line in said] == [
        f"Skipped album/{name}" for name in (".hidden.png", "c.cr2", "june")
    ]
    assert "--recursive" in said[-1] and list(contents(shell.folder / "large")) == ["a.png"]


@needs_posix
def test_subfolders_are_mirrored_once(shell):
    fill(shell, "album/a.png", "album/june/a.png", "album/june/late/b.png")
    (shell.folder / "album/june/circle").symlink_to(shell.folder / "album")
    for _ in range(2):
        said = shell.warns(f"{ENLARGE} album -r -o album/large")
        assert sorted(contents(shell.folder / "album/large")) == ["a.png", "june/a.png", "june/late/b.png"]
    assert "searched already" in said and "it is the output folder" in said
    np.testing.assert_array_equal(opened(shell.folder / "album/large/june/a.png"), doubled(noise(1)))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (".", "."),
        ("in -o in", "in -o in"),
        ("photo.png", "photo.png photo_out.png"),
        ("in -o in/big", "in -r -o in/big"),
    ],
)
def test_a_second_run_does_not_take_the_outputs_of_the_first(shell, first, second):
    fill(shell, "in/a.jpg")
    shell.warns(f"{ENLARGE} {first}")
    before = contents(shell.folder)
    assert "output" in shell.warns(f"{ENLARGE} {second}")
    assert contents(shell.folder) == before


def test_outputs_can_go_through_another_model(shell):
    fill(shell, "in/a.png")
    shell.ok(f"{ENLARGE} in -o twice")
    shell.ok(f"{ENLARGE} twice -o again")
    shell.ok(f"{ENLARGE} again/a.png -o again/b.png")
    assert opened(shell.folder / "again/b.png").size == (96, 64)


@pytest.mark.parametrize(("output", "taken"), [("-o in", "in/a.png"), ("-o b.png", "b.png"), ("", "a_out.png")])
def test_a_file_of_the_user_is_replaced_only_on_request(shell, output, taken):
    fill(shell, "in/a.jpg", taken)
    before, line = contents(shell.folder), f"{ENLARGE} in/a.jpg {output}"
    assert "--overwrite" in shell.refuses(line)
    assert contents(shell.folder) == before
    shell.ok(f"{line} --overwrite")
    shell.ok(f"{line} --scale 3")
    assert opened(shell.folder / taken).size == (36, 24)
    opened(shell.folder / taken).rotate(180).save(shell.folder / taken)
    assert "--overwrite" in shell.refuses(line)


def test_a_damaged_ledger_is_started_again(shell):
    shell.cache.mkdir()
    (shell.cache / "outputs.sqlite").write_bytes(b"no database" * 100)
    for _ in range(2):
        shell.ok(f"{ENLARGE} photo.png")


def test_names_that_one_file_system_would_join_stay_apart(shell):
    fill(shell, "x/Caf\u00e9.png", "y/cafe\u0301.png")
    shell.ok(f"{ENLARGE} x y -o large")
    assert sorted(name.partition(".")[2] for name in contents(shell.folder / "large")) == ["png.png", "png_2.png"]


def test_any_fault_in_one_file_spares_the_others(shell, monkeypatch):
    fill(shell, "in/a.png", "in/b.png", "in/c.png")
    real = os.replace
    monkeypatch.setattr(os, "replace", lambda draft, path: {}["odd"] if path.name == "b.png" else real(draft, path))
    outcome = shell(f"{ENLARGE} in -o large")
    assert (outcome.status, sorted(contents(shell.folder / "large"))) == (1, ["a.png", "c.png"])
    assert "b.png: KeyError" in outcome.err


def test_the_flags_of_the_ncnn_upscalers(shell):
    fill(shell, "in/a=b.png")
    assert "\n  -d, --device " in shell.ok("run --help")
    shell.ok("run enlarger.param -i in -o large -s 4 -t 32 -g -1 -x -f webp")
    assert opened(shell.folder / "large/a=b.webp").size == (48, 32)
    assert "(18x12)" in shell.ok(f"{ENLARGE} -i in/a=b.png --scale 1.5")
    assert "for upscalers" in shell.refuses("run model.param photo.png --tta -d cpu")


@needs_posix
def test_a_killed_run_is_finished_by_skip_existing(shell):
    fill(shell, *(f"in/{number}.png" for number in range(8)))
    kill = on_event("os.rename", "str(given[1]).endswith('5.png')", "os.kill(os.getpid(), signal.SIGKILL)")
    with shell.start(f"{ENLARGE} in -o broken", before=kill) as killed:
        assert killed.wait() == -signal.SIGKILL
    left = {path.name: path.stat().st_ino for path in (shell.folder / "broken").iterdir()}
    assert any(name.endswith(".part") for name in left) and "5.png" not in left
    reports = json.loads(shell(f"{ENLARGE} in -o broken --skip-existing --json").out)
    skipped = [shell.folder / report["output"] for report in reports if report.get("skipped")]
    assert skipped and {path.name: path.stat().st_ino for path in skipped}.items() <= left.items()
    shell.ok(f"{ENLARGE} in -o unbroken")
    assert contents(shell.folder / "broken") == contents(shell.folder / "unbroken")


def test_the_draft_of_a_running_command_is_left_alone(tmp_path):
    with whole_file(tmp_path / "a") as file:
        file.write(b"whole")
        remove_abandoned_drafts(tmp_path)
    assert contents(tmp_path) == {"a": b"whole"}


def test_a_file_that_is_open_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    refusals, real = [PermissionError(13, "in use")] * 2, os.replace

    def replace(draft, path):
        if refusals:
            raise refusals.pop()
        real(draft, path)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(whole_files, "RETRY_SECONDS", (0, 0))
    with whole_file(tmp_path / "a") as file:
        file.write(b"whole")
    assert contents(tmp_path) == {"a": b"whole"}


@needs_posix
@pytest.mark.parametrize(
    ("event", "condition", "name"),
    [
        ("import", "given[0] == 'numpy'", "SIGINT"),
        ("os.rename", "str(given[1]).endswith('1.png')", "SIGINT"),
        ("os.rename", "str(given[1]).endswith('1.png')", "SIGTERM"),
    ],
)
def test_an_interruption_is_quiet_and_leaves_no_draft(shell, event, condition, name):
    fill(shell, *(f"in/{number}.png" for number in range(20)))
    before = on_event(event, condition, f"os.kill(os.getpid(), signal.{name})")
    process = shell.start(f"{ENLARGE} in -o large", before=before)
    assert process.communicate()[1].strip() == b""
    assert process.returncode in (-signal.Signals[name], 128 + signal.Signals[name])
    assert not list(shell.folder.rglob("*.part"))


def test_a_picture_goes_through_pipes(shell):
    noise().save(given := io.BytesIO(), "PNG")
    before = contents(shell.folder)
    out, err = shell.start(f"{ENLARGE} - -o - -f webp").communicate(given.getvalue())
    result = Image.open(io.BytesIO(out))
    assert (result.format, err.strip(), contents(shell.folder)) == ("WEBP", b"- -> - (24x16)", before)
    np.testing.assert_array_equal(result, doubled(noise()))
    assert "standard output takes one" in shell.refuses(f"{ENLARGE} photo.png enlarger.param -o -")


def test_a_pipe_is_known_by_its_content(shell, monkeypatch):
    np.save(given := io.BytesIO(), np.ones((3, 2, 2)))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(given.getvalue())))
    shell.ok(f"{ENLARGE} - -o b.npy")
    np.testing.assert_array_equal(np.load(shell.folder / "b.npy"), np.ones((3, 4, 4)))
    assert "nothing came" in shell.refuses(f"{ENLARGE} - -o b.npy")


def test_a_name_that_the_output_encoding_lacks_is_escaped(shell):
    fill(shell, "猫é.png")
    out, err = shell.start(f"{ENLARGE} 猫é.png -o large", PYTHONIOENCODING="cp1252").communicate()
    assert (out[:11], err) == (b"\\u732b\xe9.png", b"")
    assert (shell.folder / "large/猫é.png").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has code pages, and no LC_ALL")
def test_labels_keep_their_letters_where_no_locale_is_set(shell):
    (shell.folder / "names.txt").write_text("café\n" * 10, encoding="utf-8")
    unset = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    out, _ = shell.start("run model.param photo.png -d cpu --labels names.txt", **unset).communicate()
    assert "café".encode() in out
