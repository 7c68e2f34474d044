"""Peak memory and time of the commands on recordings, with 10 MB and with 1 GB of samples."""

import tempfile

from memory import measure

if __name__ == "__main__":
    for blocks in (2_000, 200_000):
        with tempfile.TemporaryDirectory() as folder:
            meta = f"{folder}/tx.sigmf-meta"
            for command in (
                f"transmit --fft-size 128 --guard-carriers 12 --blocks {blocks} --out {meta}",
                f"measure {meta}",
                f"correct {meta} --out {folder}/clean.sigmf-meta",
                f"receive {meta} --sent {meta} --receiver wl --out {folder}",
            ):
                peak, seconds = measure(command)
                size = blocks * 5120 / 1e6
                print(
                    f"{command.split()[0]:9}{size:6.0f} MB{peak:6.2f} GB{seconds:6.0f} s",
                    flush=True,
                )
