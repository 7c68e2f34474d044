"""Blind stages that undo a real oscillator."""
