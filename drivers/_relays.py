"""What the switch drivers share."""

import re

from labcal.bench import Context


def checked_paths(context: Context, pattern: str, example: str) -> dict[str, list[tuple[str, bool]]]:
    """Each path's relay moves, the openings first so that two sources are never joined."""
    if not context.paths:
        raise ValueError("`paths` is required; add it")
    for relays in context.paths.values():
        for channel in relays:
            if not re.fullmatch(pattern, channel):
                raise ValueError(f"{channel} in `paths` is not a channel of this switch, which has {example}")
    return {name: sorted(relays.items(), key=lambda move: move[1]) for name, relays in context.paths.items()}


def state_word(closed: bool) -> str:
    return "on" if closed else "off"
