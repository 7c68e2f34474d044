"""What the layers share, with the base classes for parts of your own."""
