"""Whether a store lies on a network share, where SQLite's write-ahead log is unsafe."""

import os
import re
import subprocess
import sys
from pathlib import Path

_NETWORK = ("nfs", "cifs", "smb", "afp", "afs", "9p", "ceph", "gluster", "lustre", "gpfs", "webdav", "davfs")
_SHARED_WITH_A_HOST = ("fuse", "vboxsf", "vmhgfs", "virtiofs", "drvfs")
_DRIVE_REMOTE = 4


def may_use_wal(path: Path) -> bool:
    """`LABCAL_NO_WAL=1` covers a share that is not recognised."""
    if os.environ.get("LABCAL_NO_WAL"):
        return False
    if sys.platform == "win32":
        import ctypes

        anchor = path.resolve().anchor
        return not anchor.startswith("\\\\") and ctypes.windll.kernel32.GetDriveTypeW(anchor) != _DRIVE_REMOTE
    try:
        return is_local(path.resolve(), _mount_table())
    except (OSError, subprocess.SubprocessError):
        return False


def _mount_table() -> list[tuple[str, str]]:
    if os.path.exists("/proc/mounts"):
        rows = [line.split() for line in Path("/proc/mounts").read_text(errors="replace").splitlines()]
        return [(row[1].replace("\\040", " "), row[2]) for row in rows]
    listing = subprocess.run(["/sbin/mount"], capture_output=True, text=True, timeout=5, check=True).stdout
    return re.findall(r" on (.*) \((\w+)", listing)


def is_local(path: Path, mounts: list[tuple[str, str]]) -> bool:
    """`mounts` lists (mount point, file system type), earliest first."""
    above = [(len(point), order, kind) for order, (point, kind) in enumerate(mounts) if path.is_relative_to(point)]
    return bool(above) and not max(above)[2].startswith(_NETWORK + _SHARED_WITH_A_HOST)
