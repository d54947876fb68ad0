import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import pl_espovm as espovm
from pl_espovm._io.atomic import replacing

SHADOW = Path(__file__).parents[1] / "samples" / "shadow_v1.espovm"
KILLED = """
import os, signal, sys
import pl_espovm as espovm

shadow = espovm.load(sys.argv[1])
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
shadow.save("old")
"""

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals, links and pipes")


@pytest.mark.slow
def test_a_killed_save_leaves_the_old_file_and_hinders_no_later_one(tmp_path):
    (tmp_path / "old").write_text("old")
    killed = subprocess.run([sys.executable, "-c", KILLED, SHADOW], cwd=tmp_path)
    assert killed.returncode == -signal.SIGKILL
    assert (tmp_path / "old").read_text() == "old"
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["old"]
    espovm.load(SHADOW).save(tmp_path / "old")
    assert espovm.load(tmp_path / "old").num_shots == 2000


def test_writers_to_one_folder_leave_each_other_alone(tmp_path):
    def write(number):
        with replacing(tmp_path / str(number % 7)) as file:
            file.write(bytes([number % 7]) * 10_000)

    with replacing(tmp_path / "slow") as file, ThreadPoolExecutor(8) as pool:
        list(pool.map(write, range(200)))
        file.write(b"slow")
    expected = {str(k): bytes([k]) * 10_000 for k in range(7)} | {"slow": b"slow"}
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == expected


def test_a_new_file_has_the_usual_permissions(tmp_path):
    (tmp_path / "plain").touch()
    espovm.load(SHADOW).save(tmp_path / "saved")
    assert (tmp_path / "saved").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_link_and_the_permissions_stay(tmp_path):
    (tmp_path / "file").touch(0o600)
    (tmp_path / "link").symlink_to("file")
    espovm.load(SHADOW).save(tmp_path / "link")
    assert espovm.load(tmp_path / "file").num_shots == 2000
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    with replacing(tmp_path / "pipe") as file:
        file.write(b"step")
    assert os.read(reader, 9) == b"step"
    os.close(reader)
