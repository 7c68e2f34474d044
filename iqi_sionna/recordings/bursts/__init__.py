"""Sending a burst through a radio, and receiving its recording."""
