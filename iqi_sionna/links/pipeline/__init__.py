"""The stages of a link, and the one signal path through them."""
