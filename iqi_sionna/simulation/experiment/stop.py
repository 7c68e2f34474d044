"""When a point has enough frames."""

from contextlib import suppress
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from iqi_sionna._support.limits import MAX_FRAMES
from iqi_sionna.simulation.experiment.schema import Schema

# Fewer frames say too little about their own spread to stop on.
MIN_FRAMES = 30

Reason = Literal["frames", "precision", "budget", "snapshots", "unfinished"]


class Stop(Schema):
    """When a point is finished: after `frames`, or else at `precision` or `max_frames`."""

    frames: int | None = Field(
        None, ge=1, le=MAX_FRAMES, description="frames for each point, in place of a precision"
    )
    precision: float = Field(
        0.1, ge=1e-4, lt=1, description="half the 95 % interval over the value, to stop at"
    )
    max_frames: int = Field(
        10_000, ge=1, le=MAX_FRAMES, description="budget for each point, if it misses the precision"
    )

    @field_validator("frames", "max_frames", mode="before")
    @classmethod
    def _read_exponent(cls, value: Any) -> Any:
        """Pydantic takes 1e6 as a whole number, but not as a flag's text."""
        if isinstance(value, str) and "e" in value.lower():
            with suppress(ValueError):
                return float(value)
        return value

    @model_validator(mode="after")
    def _check_one_rule(self) -> Self:
        defaults = (Stop.model_fields[name].default for name in ("precision", "max_frames"))
        if self.frames is not None and (self.precision, self.max_frames) != tuple(defaults):
            raise ValueError("frames fixes the count, so it cannot go with precision or max_frames")
        return self

    @property
    def budget(self) -> int:
        """The most frames that a point runs."""
        return self.frames or self.max_frames

    def reason(self, frames: int, width: float) -> Reason:
        """Why a point has stopped, if it has, at this relative half-width."""
        if self.frames is None and frames >= MIN_FRAMES and width <= self.precision:
            return "precision"
        if frames >= self.budget:
            return "budget" if self.frames is None else "frames"
        return "unfinished"
