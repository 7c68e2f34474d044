"""How frames are drawn: plainly, or with deep fades on purpose."""

from typing import Any

from iqi_sionna._support.checks import known_name

# The frames that `deep-fades` draws plainly. One over this bounds a frame's weight. More makes it
# safer for errors that no fade causes; less makes it faster for the others.
PLAIN_SHARE = 0.1
NEEDS_GAUSSIAN = (
    "deep-fades needs a fading channel that is linear in Gaussian amplitudes, independent on "
    "each antenna, as rayleigh, the delay profiles and tdl-a to tdl-e are"
)


def read_sampling(name: Any) -> str | None:
    """`deep-fades`, or `None` for plain, so that asking for the default changes no result."""
    if isinstance(name, str):
        name = name.replace("_", "-")
    is_plain = name is None or known_name("sampling", name, ("plain", "deep-fades")) == "plain"
    return None if is_plain else "deep-fades"
