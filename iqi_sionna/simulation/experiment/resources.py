"""What a run may use. None of it changes the counts, but for the batch size."""

from importlib.util import find_spec
from typing import Annotated, Self

from pydantic import Field, model_validator

from iqi_sionna._support.limits import MAX_BATCH_SIZE, MAX_LOCAL_WORKERS
from iqi_sionna.simulation.experiment.schema import Schema
from iqi_sionna.spec.setting import one_of

DEVICES = ("auto", "cpu", "gpu")
DEFAULT_MEMORY_GB = 2.0


class Resources(Schema):
    """The flags of the same names."""

    device: Annotated[str, one_of("device", DEVICES)] = Field(
        "auto", description="auto, cpu or gpu"
    )
    workers: int | None = Field(
        None,
        ge=1,
        le=MAX_LOCAL_WORKERS,
        description="local processes (one, or one for each of several GPUs)",
    )
    scheduler: str | None = Field(None, min_length=1, description="address of a Dask scheduler")
    memory_gb: float = Field(
        DEFAULT_MEMORY_GB,
        ge=1.2,
        le=10_000,
        description="host memory for each process",
    )
    batch_size: int | None = Field(
        None, ge=1, le=MAX_BATCH_SIZE, description="frames in a batch (to suit the device)"
    )

    @model_validator(mode="after")
    def _check_dask(self) -> Self:
        if self.workers and self.scheduler:
            raise ValueError("give either workers or scheduler")
        if self.scheduler and not find_spec("distributed"):
            raise ValueError(
                "a scheduler needs Dask: install this package with its extra, "
                "as in pip install '.[cluster]'"
            )
        return self
