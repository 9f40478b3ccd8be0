"""How a network solves, whatever the task. Every site must use the same settings."""

import math
from dataclasses import dataclass, fields

from coordinator_free.errors import InputError

OPTIMIZERS = ("pdmm", "admm", "dual-ascent", "tree")
SCHEDULES = ("sync", "async")
DEFAULT_LEAK_BITS = 1e-6


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field is the job option of the same name. None means that it is chosen for you."""

    optimizer: str = "pdmm"
    schedule: str = "sync"
    leak_bits: float | None = None
    noise_variance: float | None = None
    penalty: float | None = None
    theta: float | None = None
    tolerance: float | None = None
    max_rounds: int | None = None
    encrypt_all: bool = False

    def __post_init__(self) -> None:
        require_choice("optimizer", self.optimizer, OPTIMIZERS)
        require_choice("schedule", self.schedule, SCHEDULES)
        require_number("leak_bits", self.leak_bits, 1e-15, 32)
        require_number("noise_variance", self.noise_variance, 0, 1e200)
        require_number("penalty", self.penalty, 1e-12, 1e12)
        require_number("theta", self.theta, 0, 0.999)
        require_number("tolerance", self.tolerance, 1e-16, 0.1)
        require_number("max_rounds", self.max_rounds, 1, 1e9, whole=True)
        require_switch("encrypt_all", self.encrypt_all)
        if self.leak_bits is not None and self.noise_variance is not None:
            raise InputError(
                "--leak-bits and --noise-variance both set the noise\nGive only one of them."
            )
        if self.schedule == "async" and self.optimizer != "pdmm":
            raise InputError(
                f"--schedule async is defined for PDMM only, not for {self.optimizer}\n"
                "Use --optimizer pdmm. With --theta 0.5 that is asynchronous ADMM."
            )
        if self.theta is not None and self.optimizer != "pdmm":
            raise InputError(
                f"--theta averages PDMM's updates and has no meaning for {self.optimizer}\n"
                "Leave it out, or use --optimizer pdmm."
            )
        if self.optimizer == "tree":
            for name in ("penalty", "tolerance", "max_rounds"):
                if getattr(self, name) is not None:
                    raise InputError(
                        f"{flag(name)} has no meaning for --optimizer tree, which does not "
                        "iterate\nLeave it out."
                    )


SETTING_NAMES = tuple(item.name for item in fields(Settings))


def flag(field: str) -> str:
    return "--" + field.replace("_", "-")


def require_choice(field: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{flag(field)} cannot be {value!r}\nUse one of: {', '.join(choices)}.")


def require_switch(field: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{field} cannot be {value!r}\nUse true or false.")


def require_seconds(field: str, value: object) -> None:
    require_number(field, math.nan if value is None else value, 1, 1e6)


def require_number(
    field: str, value: object, low: float, high: float, *, whole: bool = False
) -> None:
    """Refuse anything but None or a finite number from `low` to `high`."""
    if value is None:
        return
    if isinstance(value, int | float) and not isinstance(value, bool):
        of_its_kind = isinstance(value, int) or (not whole and math.isfinite(value))
        if of_its_kind and low <= value <= high:
            return
    span = f"from {low:.0f} to {high:,.0f}" if whole else f"from {low:g} to {high:g}"
    raise InputError(
        f"{flag(field)} cannot be {value!r}\nGive a {'whole ' if whole else ''}number {span}."
    )
