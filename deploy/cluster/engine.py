"""Calling Docker and Compose."""

import subprocess
from pathlib import Path

from coordinator_free.errors import InputError

_QUICK_SECONDS = 120.0


def output_of(*command: str | Path, seconds: float = _QUICK_SECONDS) -> str:
    """What a command printed. If it fails, the error quotes its last words."""
    shown = " ".join(map(str, command[:4]))
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=seconds,
        )
    except OSError as error:
        raise InputError(f"cannot run {command[0]}: {error.strerror}\nInstall it.") from None
    except subprocess.TimeoutExpired:
        raise InputError(f"`{shown}` did not finish within {seconds:g} s") from None
    if done.returncode:
        raise InputError("\n".join([f"`{shown}` failed", *done.stderr.strip().splitlines()[-4:]]))
    return done.stdout


def succeeds(*command: str | Path, seconds: float = _QUICK_SECONDS) -> bool:
    try:
        output_of(*command, seconds=seconds)
    except InputError:
        return False
    return True


def require_engine() -> None:
    if not succeeds("docker", "info", seconds=30):
        raise InputError(
            "Docker does not answer\n"
            "Install and start it, and check that `docker info` works for this user."
        )


def compose_command() -> list[str]:
    for command in (["docker", "compose"], ["docker-compose"]):
        if succeeds(*command, "version"):
            return command
    raise InputError("Docker Compose is not installed\nInstall version 2, or docker-compose 1.29.")


def has_image(name: str) -> bool:
    return succeeds("docker", "image", "inspect", name)
