"""Scripts for maintainers, and the plain models that they share with the tests."""
