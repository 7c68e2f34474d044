"""Running the command line, and writing its input."""

import numpy as np

from iqi_sionna.cli import main


def cli(capsys, *arguments):
    try:
        main([*map(str, arguments)])
    except SystemExit as stop:
        return stop.code, *capsys.readouterr()


def written(name, array):
    np.save(name, array) if name.endswith(".npy") else array.tofile(name)
    return name
