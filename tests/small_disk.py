"""A small file system of a test's own, which can be filled without harm."""

import contextlib
import shutil
import subprocess

MIB = 1024**2


@contextlib.contextmanager
def mounted(folder, size_mib):
    """Yields whether `folder` is now such a file system. Only root on Linux can mount one."""
    folder.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", f"size={size_mib}m", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        yield False
        return
    try:
        yield True
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def fill(file):
    assert file.parent.is_mount()
    with contextlib.suppress(OSError), file.open("wb", buffering=0) as filler:
        for _ in range(shutil.disk_usage(file).total // MIB + 1):
            filler.write(bytes(MIB))
