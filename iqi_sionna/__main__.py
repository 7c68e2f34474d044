"""`python -m iqi_sionna` is the command `iqi-sionna`."""

from iqi_sionna.cli import main

if __name__ == "__main__":
    main()
