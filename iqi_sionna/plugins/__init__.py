"""Receivers that users bring: their names, their modules, and their way to the workers."""
