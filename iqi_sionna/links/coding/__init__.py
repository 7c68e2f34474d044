"""The bits of a frame: their code, their symbols and their errors."""
