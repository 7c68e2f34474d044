"""Calling and checking the parts that a user gives to a link."""
